"""From a case's elements to a `Network`, and back to the elements."""
