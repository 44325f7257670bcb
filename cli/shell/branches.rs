//! `\if`, `\elif`, `\else` and `\endif`: which of a script's lines count.

use super::Step;
use super::splitter::Splitter;

/// The open `\if`s of one input, outermost first.
#[derive(Default)]
pub struct Branches(Vec<Branch>);

struct Branch {
    /// While its lines are passed over: the unfinished statement as it was before them.
    set_aside: Option<Splitter>,
    /// No later branch of this `\if` can be taken.
    is_decided: bool,
    has_else: bool,
}

impl Branches {
    pub fn is_skipping(&self) -> bool {
        self.0.last().is_some_and(|branch| branch.set_aside.is_some())
    }

    pub fn is_open(&self) -> bool {
        !self.0.is_empty()
    }

    /// Whether the condition of an `\elif` here would matter, and so may be worked out.
    pub fn is_undecided(&self) -> bool {
        self.0.last().is_some_and(|branch| !branch.is_decided)
    }

    /// Opens an `\if` whose first branch is yet to be tried.
    pub fn open(&mut self) {
        self.0.push(Branch { set_aside: None, is_decided: self.is_skipping(), has_else: false });
    }

    /// Starts the next branch. An `\else` has no condition.
    pub fn turn(&mut self, condition: Option<bool>, buffer: &mut Splitter) -> Step {
        let branch = self.0.last_mut().ok_or("no matching \\if")?;
        if branch.has_else {
            return Err("cannot occur after \\else".into());
        }
        if let Some(earlier) = branch.set_aside.take() {
            *buffer = earlier;
        }
        let is_taken = !branch.is_decided && condition != Some(false);
        branch.set_aside = (!is_taken).then(|| buffer.clone());
        branch.is_decided |= is_taken;
        branch.has_else = condition.is_none();
        Ok(())
    }

    pub fn close(&mut self, buffer: &mut Splitter) -> Step {
        if let Some(earlier) = self.0.pop().ok_or("no matching \\if")?.set_aside {
            *buffer = earlier;
        }
        Ok(())
    }
}
