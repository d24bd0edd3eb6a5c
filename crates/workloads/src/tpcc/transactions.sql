-- The five transactions (clauses 2.4 to 2.8). Each reads what a terminal would show, and returns
-- one number.

-- Of the customers with one last name, the middle one by first name.
CREATE FUNCTION customer_named(w int, d int, name int) RETURNS int LANGUAGE plpgsql STABLE AS $$
DECLARE
    last text := last_name(name);
    ids int[] := ARRAY(
        SELECT c_id FROM customer WHERE c_w_id = w AND c_d_id = d AND c_last = last ORDER BY c_first);
BEGIN
    RETURN ids[(cardinality(ids) + 1) / 2];
END $$;

-- An unknown item raises no_data_found, which rolls the order back.
CREATE FUNCTION new_order(w int, d int, c int, items int[], suppliers int[], quantities int[])
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    buyer record;
    home record;
    article record;
    stocked record;
    total numeric := 0;
BEGIN
    SELECT c_discount, c_last, c_credit, w_tax INTO STRICT buyer
    FROM customer, warehouse WHERE w_id = w AND c_w_id = w AND c_d_id = d AND c_id = c;
    UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = w AND d_id = d
    RETURNING d_next_o_id - 1 AS id, d_tax INTO STRICT home;
    INSERT INTO orders VALUES (w, d, home.id, c, now(), NULL, cardinality(items), (w = ALL (suppliers))::int);
    INSERT INTO new_order VALUES (w, d, home.id);
    FOR line IN 1 .. cardinality(items) LOOP
        SELECT i_price * quantities[line] AS amount, i_name, i_data INTO STRICT article
        FROM item WHERE i_id = items[line];
        UPDATE stock
        SET s_quantity = s_quantity - quantities[line]
                         + CASE WHEN s_quantity < quantities[line] + 10 THEN 91 ELSE 0 END,
            s_ytd = s_ytd + quantities[line],
            s_order_cnt = s_order_cnt + 1,
            s_remote_cnt = s_remote_cnt + (s_w_id <> w)::int
        WHERE s_w_id = suppliers[line] AND s_i_id = items[line]
        RETURNING s_data, (ARRAY[s_dist_01, s_dist_02, s_dist_03, s_dist_04, s_dist_05,
                                 s_dist_06, s_dist_07, s_dist_08, s_dist_09, s_dist_10])[d] AS info
        INTO STRICT stocked;
        INSERT INTO order_line VALUES (
            w, d, home.id, line, items[line], suppliers[line], NULL, quantities[line], article.amount,
            stocked.info);
        total := total + article.amount;
    END LOOP;
    RETURN 100 * total * (1 - buyer.c_discount) * (1 + buyer.w_tax + home.d_tax);
END $$;

-- The warehouse comes last, so that its lock is not held during a read from disk.
CREATE FUNCTION payment(w int, d int, customer_w int, customer_d int, cents int, id int, name int)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    amount numeric(6, 2) := cents / 100.0;
    c int := coalesce(id, customer_named(customer_w, customer_d, name));
    payer customer;
    home district;
    house warehouse;
BEGIN
    UPDATE customer
    SET c_balance = c_balance - amount,
        c_ytd_payment = c_ytd_payment + amount,
        c_payment_cnt = c_payment_cnt + 1,
        c_data = CASE c_credit
            WHEN 'BC' THEN left(concat_ws(' ', c, customer_d, customer_w, d, w, amount, c_data), 500)
            ELSE c_data END
    WHERE c_w_id = customer_w AND c_d_id = customer_d AND c_id = c
    RETURNING * INTO STRICT payer;
    UPDATE district SET d_ytd = d_ytd + amount WHERE d_w_id = w AND d_id = d RETURNING * INTO STRICT home;
    UPDATE warehouse SET w_ytd = w_ytd + amount WHERE w_id = w RETURNING * INTO STRICT house;
    INSERT INTO history VALUES (
        customer_w, customer_d, c, w, d, now(), amount, house.w_name || '    ' || home.d_name);
    RETURN 100 * payer.c_balance;
END $$;

CREATE FUNCTION order_status(w int, d int, id int, name int) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
DECLARE
    c int := coalesce(id, customer_named(w, d, name));
    buyer customer;
    latest orders;
BEGIN
    SELECT * INTO STRICT buyer FROM customer WHERE c_w_id = w AND c_d_id = d AND c_id = c;
    SELECT * INTO STRICT latest FROM orders WHERE o_w_id = w AND o_d_id = d AND o_c_id = c
    ORDER BY o_id DESC LIMIT 1;
    RETURN (SELECT 100 * sum(ol_amount) FROM order_line
            WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = latest.o_id);
END $$;

CREATE FUNCTION delivery(w int, carrier int) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    oldest int;
    c int;
    total numeric;
    delivered int := 0;
BEGIN
    FOR d IN 1 .. 10 LOOP
        SELECT no_o_id INTO oldest FROM new_order WHERE no_w_id = w AND no_d_id = d
        ORDER BY no_o_id LIMIT 1 FOR UPDATE;
        CONTINUE WHEN oldest IS NULL;
        DELETE FROM new_order WHERE no_w_id = w AND no_d_id = d AND no_o_id = oldest;
        UPDATE orders SET o_carrier_id = carrier WHERE o_w_id = w AND o_d_id = d AND o_id = oldest
        RETURNING o_c_id INTO STRICT c;
        WITH lines AS (
            UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = oldest
            RETURNING ol_amount)
        SELECT sum(ol_amount) INTO total FROM lines;
        UPDATE customer SET c_balance = c_balance + total, c_delivery_cnt = c_delivery_cnt + 1
        WHERE c_w_id = w AND c_d_id = d AND c_id = c;
        delivered := delivered + 1;
    END LOOP;
    RETURN delivered;
END $$;

CREATE FUNCTION stock_level(w int, d int, threshold int) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
DECLARE
    next_id int := (SELECT d_next_o_id FROM district WHERE d_w_id = w AND d_id = d);
    items int[] := ARRAY(
        SELECT DISTINCT ol_i_id FROM order_line
        WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id BETWEEN next_id - 20 AND next_id - 1);
BEGIN
    RETURN (SELECT count(*) FROM stock WHERE s_w_id = w AND s_i_id = ANY (items) AND s_quantity < threshold);
END $$;
