# The web console. Anyone who can reach it may look, and the users below may change things.
console: console
prefix: "WEB:"
description: This page
http: 127.0.0.1:$(CONSOLE_PORT=8080)  # 0.0.0.0 opens it to other hosts
users:                                # `stationioc password` makes the hash of a password
  shift: $(PASSWORD_HASH)
