"""The direct, linear and Markov methods of Willers and Kamps."""
