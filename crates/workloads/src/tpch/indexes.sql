ALTER TABLE region ADD PRIMARY KEY (r_regionkey);
ALTER TABLE nation ADD PRIMARY KEY (n_nationkey);
ALTER TABLE part ADD PRIMARY KEY (p_partkey);
ALTER TABLE supplier ADD PRIMARY KEY (s_suppkey);
ALTER TABLE customer ADD PRIMARY KEY (c_custkey);
ALTER TABLE orders ADD PRIMARY KEY (o_orderkey);
ALTER TABLE lineitem ADD PRIMARY KEY (l_orderkey, l_linenumber);
-- At some small scales the generator repeats a pair, so this one cannot be unique.
CREATE INDEX ON partsupp (ps_partkey, ps_suppkey);
-- Without this foreign key's index, queries 17 and 20 scan lineitem once for each part.
CREATE INDEX ON lineitem (l_partkey, l_suppkey);
