"""Products that compute with W and send errors back through B."""
