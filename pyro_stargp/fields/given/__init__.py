"""What a field is given: inputs that are used and not modelled."""
