"""Other tools' files. Reading them needs no running simulation."""
