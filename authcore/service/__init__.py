"""`authcore serve`: the engine over HTTP, and log-in for PAM. It needs the extra `service`."""
