"""`fho replay`: `play` paces a finished run, and `server` serves it by OPC UA."""
