//! The steps that a run will take, and those that it leaves to the user.

use anyhow::Context;

use super::journal::Journal;
use crate::table::printable;

type Action = Box<dyn FnOnce(&mut Journal) -> anyhow::Result<()>>;

struct Step {
    /// A phrase that completes "This will".
    what: String,
    action: Action,
}

#[derive(Default)]
pub struct Plan {
    steps: Vec<Step>,
    remarks: Vec<String>,
    user_steps: Vec<String>,
}

impl Plan {
    /// Clusters may have a need in common, so a step that the plan already has is left out.
    pub fn step(
        &mut self,
        what: impl ToString,
        action: impl FnOnce(&mut Journal) -> anyhow::Result<()> + 'static,
    ) {
        let what = printable(&what.to_string());
        if !self.steps.iter().any(|step: &Step| step.what == what) {
            let action = Box::new(action);
            self.steps.push(Step { what, action });
        }
    }

    /// Something that the user should know before the steps are taken.
    pub fn remark(&mut self, text: impl ToString) {
        self.remarks.push(printable(&text.to_string()));
    }

    pub fn leave_to_user(&mut self, text: impl ToString) {
        self.user_steps.push(printable(&text.to_string()));
    }

    pub fn has_user_steps(&self) -> bool {
        !self.user_steps.is_empty()
    }

    pub fn remarks(&self) -> String {
        String::from_iter(self.remarks.iter().map(|line| format!("{line}\n")))
    }

    /// Prints the whole plan, and then takes its steps until one fails.
    pub fn carry_out(&mut self, journal: &mut Journal, is_dry_run: bool) -> anyhow::Result<()> {
        let heading = match (self.steps.is_empty(), is_dry_run) {
            (true, _) => "There is nothing to change.",
            (false, true) => "This would:",
            (false, false) => "This will:",
        };
        let lines = self.steps.iter().map(|step| format!("\n  {}", step.what));
        let lines = String::from_iter(lines);
        crate::print(&format!("{}{heading}{lines}", self.remarks()))?;
        if is_dry_run {
            return Ok(());
        }
        for Step { what, action } in self.steps.drain(..) {
            action(journal).with_context(|| format!("cannot {what}"))?;
        }
        Ok(())
    }

    pub fn ending(&self, is_dry_run: bool) -> String {
        let lines = String::from_iter(self.user_steps.iter().map(|line| format!("\n  {line}")));
        match (lines.is_empty(), is_dry_run) {
            (true, true) => "\nNothing was changed.".to_owned(),
            (true, false) => "\nDone.".to_owned(),
            (false, true) => format!("\nLeft for you to do:{lines}\n\nNothing was changed."),
            (false, false) => format!("\nLeft for you to do:{lines}"),
        }
    }
}
