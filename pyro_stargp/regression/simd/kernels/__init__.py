"""The compiled steps of a group of regressions: factoring, evidence, predictions, draws and their gradients."""
