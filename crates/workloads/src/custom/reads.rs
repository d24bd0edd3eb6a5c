//! Tells the scripts that a standby can run.

use sqlparser::ast::{Query, SetExpr, Statement};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;

/// `None` if there is no statement. What cannot be parsed may write. A write inside a function does
/// not show here: the standby refuses it, and the script then goes to the primary.
pub fn only_reads(script: &str) -> Option<bool> {
    match Parser::parse_sql(&PostgreSqlDialect {}, script) {
        Ok(statements) if statements.is_empty() => None,
        Ok(statements) => Some(statements.iter().all(statement_reads)),
        Err(_) => Some(false),
    }
}

fn statement_reads(statement: &Statement) -> bool {
    match statement {
        Statement::Query(query) => query_reads(query),
        Statement::Explain { statement, .. } => statement_reads(statement),
        Statement::StartTransaction { statements, .. } => statements.is_empty(),
        Statement::Commit { .. }
        | Statement::Rollback { .. }
        | Statement::Set(_)
        | Statement::ShowVariable { .. } => true,
        _ => false,
    }
}

fn query_reads(query: &Query) -> bool {
    let mut named = query.with.iter().flat_map(|with| &with.cte_tables);
    query.locks.is_empty()
        && named.all(|table| query_reads(&table.query))
        && body_reads(&query.body)
}

fn body_reads(body: &SetExpr) -> bool {
    match body {
        SetExpr::Select(select) => select.into.is_none(),
        SetExpr::Query(query) => query_reads(query),
        SetExpr::SetOperation { left, right, .. } => body_reads(left) && body_reads(right),
        SetExpr::Values(_) | SetExpr::Table(_) => true,
        SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::only_reads;

    #[test]
    fn only_what_is_known_to_read_may_go_to_a_standby() {
        for script in [
            "SELECT 'insert into t' -- update",
            "BEGIN; SET LOCAL work_mem = '8MB'; WITH a AS (SELECT 1) SELECT * FROM a UNION VALUES (2); COMMIT;",
            "EXPLAIN ANALYZE SELECT 1",
        ] {
            assert_eq!(only_reads(script), Some(true), "{script}");
        }
        for script in [
            "SELECT 1; DELETE FROM t",
            "SELECT * FROM t FOR UPDATE",
            "SELECT 1 INTO t",
            "WITH a AS (UPDATE t SET n = 1 RETURNING n) SELECT * FROM a",
            "EXPLAIN ANALYZE INSERT INTO t VALUES (1)",
            "DO $$ BEGIN PERFORM 1; END $$",
        ] {
            assert_eq!(only_reads(script), Some(false), "{script}");
        }
        assert_eq!(only_reads("-- nothing\n;"), None);
    }
}
