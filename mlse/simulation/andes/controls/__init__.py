"""Exciters, governors and stabilisers from their block diagrams, as models that ANDES runs."""
