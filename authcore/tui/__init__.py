"""The two Textual apps, and the widgets that they share."""
