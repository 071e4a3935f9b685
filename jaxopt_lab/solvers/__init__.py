"""The algorithms, one a file, in folders by family."""
