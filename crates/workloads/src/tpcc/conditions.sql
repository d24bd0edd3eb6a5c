-- For each consistency condition (clause 3.3.2), the rows that break it. The eleventh holds only
-- until the first delivery.
WITH lines AS (
    SELECT ol_w_id AS w, ol_d_id AS d, ol_o_id AS o, count(*) AS lines,
           count(ol_delivery_d) AS delivered, sum(ol_amount) FILTER (WHERE ol_delivery_d IS NOT NULL) AS billed
    FROM order_line GROUP BY 1, 2, 3
), by_order AS (
    SELECT * FROM (
        SELECT o_w_id AS w, o_d_id AS d, o_id AS o, o_c_id AS c, o_ol_cnt, o_carrier_id IS NULL AS is_open
        FROM orders) heads
    FULL JOIN lines USING (w, d, o)
    FULL JOIN (SELECT no_w_id AS w, no_d_id AS d, no_o_id AS o, no_o_id AS waiting FROM new_order) queue
        USING (w, d, o)
), by_district AS (
    SELECT * FROM (SELECT d_w_id AS w, d_id AS d, d_ytd, d_next_o_id - 1 AS last FROM district) heads
    FULL JOIN (SELECT w, d, max(o) AS newest, sum(o_ol_cnt) AS ordered, sum(lines) AS lines,
                      min(waiting) AS first_waiting, max(waiting) AS last_waiting, count(waiting) AS waiting
               FROM by_order GROUP BY 1, 2) orders USING (w, d)
    FULL JOIN (SELECT h_w_id AS w, h_d_id AS d, sum(h_amount) AS paid FROM history GROUP BY 1, 2) paid
        USING (w, d)
), by_warehouse AS (
    SELECT * FROM (SELECT w_id AS w, w_ytd FROM warehouse) heads
    FULL JOIN (SELECT w, sum(d_ytd) AS d_ytd, sum(paid) AS paid FROM by_district GROUP BY 1) sums USING (w)
), by_customer AS (
    SELECT c_balance, c_ytd_payment, coalesce(billed, 0) AS billed, paid
    FROM (SELECT c_w_id AS w, c_d_id AS d, c_id AS c, c_balance, c_ytd_payment FROM customer) heads
    FULL JOIN (SELECT w, d, c, sum(billed) AS billed FROM by_order GROUP BY 1, 2, 3) orders USING (w, d, c)
    FULL JOIN (SELECT h_c_w_id AS w, h_c_d_id AS d, h_c_id AS c, sum(h_amount) AS paid
               FROM history GROUP BY 1, 2, 3) paid USING (w, d, c)
), verdicts (condition, holds) AS (
    SELECT 1, w_ytd = d_ytd FROM by_warehouse
    UNION ALL SELECT 2, last = newest AND last = coalesce(last_waiting, last) FROM by_district
    UNION ALL SELECT 3, waiting = coalesce(last_waiting - first_waiting + 1, 0) FROM by_district
    UNION ALL SELECT 4, ordered = lines FROM by_district
    UNION ALL SELECT 5, is_open = (waiting IS NOT NULL) FROM by_order
    UNION ALL SELECT 6, o_ol_cnt = lines FROM by_order
    UNION ALL SELECT 7, delivered = CASE WHEN is_open THEN 0 ELSE lines END FROM by_order
    UNION ALL SELECT 8, w_ytd = paid FROM by_warehouse
    UNION ALL SELECT 9, d_ytd = paid FROM by_district
    UNION ALL SELECT 10, c_balance = billed - paid FROM by_customer
    UNION ALL SELECT 12, c_balance + c_ytd_payment = billed FROM by_customer
)
SELECT condition, count(*) FILTER (WHERE holds IS NOT TRUE) FROM verdicts GROUP BY 1 ORDER BY 1
