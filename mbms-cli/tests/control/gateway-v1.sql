-- Schema version 1 at the gateway. Every later release must read this unchanged.
PRAGMA application_id = 1296190803;
PRAGMA user_version = 1;
CREATE TABLE records (key TEXT PRIMARY KEY NOT NULL, value TEXT NOT NULL) STRICT;
INSERT INTO records VALUES
('node/counters', '{"restart_counter":1790000001,"next_port":40001,"next_serial":0}'),
('tunnel/40000', '{"unicast":"127.0.0.2:40000",
  "multicast":{"source":"127.0.0.1:10002","group":"232.9.9.9:927"},
  "bmsc":"bmsc.example.org","session_id":"bmsc.example.org;1790000000;1;sgmb",
  "bearer":{"tmgi":"00000100f110","flow_id":3},"areas":[3],"qci":66,
  "m1":{"source":"127.0.0.1","destination":"232.1.156.64:2152","teid":40000}}');
