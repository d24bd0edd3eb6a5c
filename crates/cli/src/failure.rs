//! The failures that have exit codes of their own. Any other is 1, and a wrong flag is 2.

pub const EXIT_CODES: &str = "\
Exit codes:
  0    success
  1    any other failure
  2    a wrong flag, variable or configuration file
  3    the cache or PostgreSQL cannot be reached
  4    doctor has found a fault
  130  interrupted";

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Unreachable(String),
    #[error("the check \"{0}\" failed")]
    Fault(&'static str),
}

pub fn exit_code(error: &anyhow::Error) -> u8 {
    match error.downcast_ref() {
        Some(Failure::Unreachable(_)) => 3,
        Some(Failure::Fault(_)) => 4,
        None => 1,
    }
}
