# The benchmark fills in the ports.
bench:
  listen: 127.0.0.1:$LISTEN
  redis: true
  # The cheapest choice that spreads numbered keys evenly.
  hash: murmur
  distribution: modula
  preconnect: true
  # One link per server gives the largest batches.
  server_connections: 1
  auto_eject_hosts: false
  servers:
    - 127.0.0.1:$BACKEND0:1 00
    - 127.0.0.1:$BACKEND1:1 01
    - 127.0.0.1:$BACKEND2:1 02
