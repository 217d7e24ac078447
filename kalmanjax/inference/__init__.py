"""Running a method over a recording, or a row at a time."""
