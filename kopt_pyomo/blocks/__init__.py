"""The Pyomo blocks that keep a grid stable, in a user's model or in one of ours."""
