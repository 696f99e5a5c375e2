"""The parametric mortality laws. A new one is a subclass of `Law`, listed in `_catalogue`."""
