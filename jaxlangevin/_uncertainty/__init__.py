"""The errors of a minimum, the other models that results must span, and the tests of formulas."""
