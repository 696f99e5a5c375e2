"""The monitored model fitted to sampled signals and event times together."""
