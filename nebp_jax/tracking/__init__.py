"""The ways to call the tracker: on recorded scenes, live, as pure functions, and offline."""
