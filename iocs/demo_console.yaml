# The console of `stationioc demo`, which makes up a password at each start.
console: console
prefix: "DEMO:WEB:"
description: This page
http: $(CONSOLE=8080)
users:
  demo: $(PASSWORD_HASH=scrypt:1:00000000000000000000000000000000:0000000000000000000000000000000000000000000000000000000000000000)
