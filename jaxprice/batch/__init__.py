"""Running work in pieces: blocks of rows, local devices, streams of files and clusters."""
