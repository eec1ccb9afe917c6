"""`separate`: drums from the rest."""
