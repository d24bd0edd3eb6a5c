//! The process that wants a read: this one, or the backend for which this I/O worker reads.

use pgrx::pg_sys::{self, PGPROC, ProgressCommandType};

use crate::settings::Choices;
use crate::shared::Shared;
use crate::version;

#[derive(Clone, Copy)]
pub struct Issuer {
    /// If it is another process.
    number: Option<usize>,
}

impl Issuer {
    /// # Safety
    ///
    /// A relation file is being read into shared buffers.
    pub unsafe fn of_this_read() -> Self {
        // SAFETY: the caller's promise.
        let number = unsafe { version::io_issuer() };
        Self { number }
    }

    pub fn is_other(self) -> bool {
        self.number.is_some()
    }

    fn process(self) -> *const PGPROC {
        // SAFETY: the number is a place in the array, which is in shared memory.
        unsafe {
            (self.number).map_or(pg_sys::MyProc, |number| {
                (*pg_sys::ProcGlobal).allProcs.add(number)
            })
        }
    }

    /// The id of the process that leads its parallel query, or else its own.
    pub fn leader(self) -> i32 {
        let process = self.process();
        // SAFETY: whoever reads into shared buffers has a PGPROC. Each is in shared memory, and
        // another process may change these fields, which are words.
        unsafe {
            let leader = (&raw const (*process).lockGroupLeader).read_volatile();
            let leader = if leader.is_null() { process } else { leader };
            (&raw const (*leader).pid).read_volatile()
        }
    }

    pub fn is_parallel_worker(self) -> bool {
        let process = self.process();
        // SAFETY: as in `leader`.
        let leader = unsafe { (&raw const (*process).lockGroupLeader).read_volatile() };
        !leader.is_null() && leader.cast_const() != process
    }

    /// Runs `work` under the issuer's settings, as far as they are known.
    pub fn with_settings<T>(self, shared: &Shared, work: impl FnOnce() -> T) -> T {
        // SAFETY: as in `leader`.
        let pid = || unsafe { (&raw const (*self.process()).pid).read_volatile() };
        let Some(theirs) = self
            .number
            .and_then(|number| shared.choices_of(number, pid()))
        else {
            return work();
        };
        let own = Choices::current();
        theirs.adopt();
        let result = work();
        own.adopt();
        result
    }

    /// From its progress report, which autovacuum makes too.
    pub fn is_sweeping(self) -> bool {
        const COPY_COMMAND: usize = 4;
        const COPY_TO: i64 = 2;
        // SAFETY: the entry is null or this process's place in an array that has one for each number.
        // Their owners may change these fields, which are words.
        let (command, copy) = unsafe {
            let own = pg_sys::MyBEEntry;
            if own.is_null() {
                return false;
            }
            let numbers = self.number.zip(version::own_number());
            let status = numbers.map_or(own, |(theirs, ours)| own.sub(ours).add(theirs));
            (
                (&raw const (*status).st_progress_command).read_volatile(),
                (&raw const (*status).st_progress_param[COPY_COMMAND]).read_volatile(),
            )
        };
        match command {
            ProgressCommandType::PROGRESS_COMMAND_VACUUM
            | ProgressCommandType::PROGRESS_COMMAND_ANALYZE
            | ProgressCommandType::PROGRESS_COMMAND_CLUSTER
            | ProgressCommandType::PROGRESS_COMMAND_CREATE_INDEX => true,
            ProgressCommandType::PROGRESS_COMMAND_COPY => copy == COPY_TO,
            _ => false,
        }
    }
}
