"""The documents in which detectors' data is exchanged, and the files of them that a station keeps."""
