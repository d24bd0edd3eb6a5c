-- The initial population (clause 4.3.3), and then the indexes.

CREATE FUNCTION pg_temp.pick(low int, high int) RETURNS int LANGUAGE sql
RETURN low + floor(random() * (high - low + 1));

CREATE FUNCTION pg_temp.letters(shortest int, longest int) RETURNS text LANGUAGE sql
RETURN left(repeat(md5(float8send(random())), longest / 32 + 1), pg_temp.pick(shortest, longest));

CREATE FUNCTION pg_temp.description() RETURNS text LANGUAGE sql
RETURN CASE WHEN random() < 0.1 THEN 'ORIGINAL' || pg_temp.letters(18, 42) ELSE pg_temp.letters(26, 50) END;

CREATE FUNCTION pg_temp.zip() RETURNS text LANGUAGE sql RETURN pg_temp.pick(1000, 9999)::text || '11111';

INSERT INTO item
SELECT id, pg_temp.pick(1, 10000), pg_temp.letters(14, 24), pg_temp.pick(100, 10000) / 100.0,
       pg_temp.description()
FROM generate_series(1, 100000) id;

INSERT INTO warehouse
SELECT id, 300000, pg_temp.pick(0, 2000) / 1e4, pg_temp.letters(6, 10), pg_temp.letters(10, 20),
       pg_temp.letters(10, 20), pg_temp.letters(10, 20), pg_temp.letters(2, 2), pg_temp.zip()
FROM generate_series(1, current_setting('bench.warehouses')::int) id;

-- Each series is in a select list, which keeps the rows in the order of their keys.
INSERT INTO district
SELECT w_id, id, 3001, 30000, pg_temp.pick(0, 2000) / 1e4, pg_temp.letters(6, 10), pg_temp.letters(10, 20),
       pg_temp.letters(10, 20), pg_temp.letters(10, 20), pg_temp.letters(2, 2), pg_temp.zip()
FROM (SELECT w_id, generate_series(1, 10) AS id FROM warehouse) keys;

INSERT INTO stock
SELECT w_id, id, pg_temp.pick(10, 100), 0, 0, 0, pg_temp.description(),
       substr(notes, 1, 24), substr(notes, 2, 24), substr(notes, 3, 24), substr(notes, 4, 24),
       substr(notes, 5, 24), substr(notes, 6, 24), substr(notes, 7, 24), substr(notes, 8, 24),
       substr(notes, 9, 24), substr(notes, 10, 24)
FROM (SELECT w_id, generate_series(1, 100000) AS id, pg_temp.letters(33, 33) AS notes FROM warehouse) keys;

INSERT INTO customer
SELECT d_w_id, d_id, id, 1, 0, now(), pg_temp.letters(8, 16), 'OE',
       last_name(CASE WHEN id <= 1000 THEN id - 1
                      ELSE ((pg_temp.pick(0, 255) | pg_temp.pick(0, 999)) + 157) % 1000 END),
       pg_temp.pick(10000000, 99999999)::text || pg_temp.pick(10000000, 99999999),
       CASE WHEN random() < 0.1 THEN 'BC' ELSE 'GC' END,
       50000, pg_temp.pick(0, 5000) / 1e4, -10, 10, pg_temp.letters(300, 500), pg_temp.letters(10, 20),
       pg_temp.letters(10, 20), pg_temp.letters(10, 20), pg_temp.letters(2, 2), pg_temp.zip()
FROM (SELECT d_w_id, d_id, generate_series(1, 3000) AS id FROM district) keys;

INSERT INTO history
SELECT c_w_id, c_d_id, c_id, c_w_id, c_d_id, now(), 10, pg_temp.letters(12, 24) FROM customer;

INSERT INTO orders
SELECT c_w_id, c_d_id, id, c_id, now(), CASE WHEN id <= 2100 THEN pg_temp.pick(1, 10) END,
       pg_temp.pick(5, 15), 1
FROM (SELECT c_w_id, c_d_id, c_id, row_number() OVER (PARTITION BY c_w_id, c_d_id ORDER BY random()) AS id
      FROM customer) keys;

INSERT INTO new_order SELECT o_w_id, o_d_id, o_id FROM orders WHERE o_carrier_id IS NULL;

INSERT INTO order_line
SELECT o_w_id, o_d_id, o_id, number, pg_temp.pick(1, 100000), o_w_id,
       CASE WHEN o_carrier_id IS NOT NULL THEN o_entry_d END, 5,
       CASE WHEN o_carrier_id IS NULL THEN pg_temp.pick(1, 999999) / 100.0 ELSE 0 END, pg_temp.letters(24, 24)
FROM (SELECT *, generate_series(1, o_ol_cnt) AS number FROM orders) keys;

ALTER TABLE warehouse ADD PRIMARY KEY (w_id);
ALTER TABLE district ADD PRIMARY KEY (d_w_id, d_id);
ALTER TABLE customer ADD PRIMARY KEY (c_w_id, c_d_id, c_id);
ALTER TABLE orders ADD PRIMARY KEY (o_w_id, o_d_id, o_id);
ALTER TABLE new_order ADD PRIMARY KEY (no_w_id, no_d_id, no_o_id);
ALTER TABLE order_line ADD PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number);
ALTER TABLE item ADD PRIMARY KEY (i_id);
ALTER TABLE stock ADD PRIMARY KEY (s_w_id, s_i_id);
CREATE INDEX ON customer (c_w_id, c_d_id, c_last, c_first);
CREATE INDEX ON orders (o_w_id, o_d_id, o_c_id, o_id);
