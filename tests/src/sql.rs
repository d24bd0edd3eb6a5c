//! Short ways to ask PostgreSQL. Each panics on an error that it does not expect.

use postgres::{Client, SimpleQueryMessage};

pub trait Sql {
    /// Each row as text, with `|` between its columns.
    fn rows(&mut self, sql: &str) -> Vec<String>;

    /// The code, message, detail and hint of the error that the statement must raise.
    fn error(&mut self, sql: &str) -> String;

    #[track_caller]
    fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    #[track_caller]
    fn text(&mut self, sql: &str) -> String {
        self.rows(sql).join("\n")
    }

    #[track_caller]
    fn int(&mut self, sql: &str) -> i64 {
        self.text(sql).parse().unwrap()
    }

    /// An expression over `mlcache.stats`.
    #[track_caller]
    fn stat(&mut self, expression: &str) -> i64 {
        self.int(&format!("SELECT {expression} FROM mlcache.stats"))
    }

    /// An expression over one row of `mlcache.relations`, or 0 if there is none.
    #[track_caller]
    fn stat_of(&mut self, relation: &str, expression: &str) -> i64 {
        self.int(&format!(
            "SELECT coalesce(sum({expression}), 0) FROM mlcache.relations
             WHERE relation = '{relation}'"
        ))
    }

    /// The blocks that this backend reads from files during `sql`, as the kernel counts them.
    /// Sockets are read with `recv`, which it leaves out.
    #[track_caller]
    fn file_reads(&mut self, sql: &str) -> i64 {
        let bytes = r"SELECT substring(pg_read_file('/proc/self/io') FROM 'rchar: (\d+)')";
        let before = self.int(bytes);
        self.run(sql);
        (self.int(bytes) - before) / 8192
    }
}

impl Sql for Client {
    #[track_caller]
    fn rows(&mut self, sql: &str) -> Vec<String> {
        let messages = match self.simple_query(sql) {
            Ok(messages) => messages,
            Err(error) => panic!("{sql}: {error:?}"),
        };
        let text = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                let columns = (0..row.len()).map(|column| row.get(column).unwrap_or("NULL"));
                Some(Vec::from_iter(columns).join("|"))
            }
            _ => None,
        };
        messages.iter().filter_map(text).collect()
    }

    #[track_caller]
    fn error(&mut self, sql: &str) -> String {
        let error = self.simple_query(sql).expect_err(sql);
        let error = error.as_db_error().expect("the connection survives");
        format!("{} {error}", error.code().code())
    }
}
