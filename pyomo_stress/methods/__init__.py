"""What drives the models: dispatch, certificates, placement and diagnosis."""
