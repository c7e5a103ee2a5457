"""Messages, their codec, sockets and keys. Internal: docs/wire.md describes the format."""
