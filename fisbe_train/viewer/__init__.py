"""Looking and correcting in napari. It is an extra, and nothing else imports it."""
