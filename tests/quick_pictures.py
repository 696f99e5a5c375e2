"""Pictures for tests that do not look at them."""

from matplotlib.figure import Figure


def skip_layout(monkeypatch):
    """Draw each figure once and small. Laying it out costs more than all the rest."""
    savefig = Figure.savefig

    def save(figure, file, **options):
        figure.set_layout_engine(None)
        savefig(figure, file, **options | {"dpi": 30})

    monkeypatch.setattr(Figure, "savefig", save)
