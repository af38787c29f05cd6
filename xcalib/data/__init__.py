"""The one way in and out: labelled data to plain arrays, and back."""
