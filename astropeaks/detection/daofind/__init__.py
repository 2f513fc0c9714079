"""All that exists for ``DAOStarFinder``'s sake."""
