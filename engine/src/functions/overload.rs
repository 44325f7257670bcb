//! Choosing among overloads, by the steps of the "Type Conversion" chapter of PostgreSQL's manual.
//!
//! They give its answers only if the same candidates compete, which is why the registry holds rows such as
//! `real = double precision` although a cast and `double precision = double precision` would compute the same.

use super::{Coercion, cast, polymorphic};
use crate::types::{Category, Type};

/// A signature, and its place among those that were offered.
type Candidate<'a> = (usize, &'a [Type]);

/// Which signatures a call with these arguments could mean: one, unless it is ambiguous or none fits.
pub fn choose(signatures: &[impl AsRef<[Type]>], arguments: &[Type]) -> Vec<usize> {
    let all = signatures.iter().map(AsRef::as_ref).enumerate();
    let mut candidates: Vec<Candidate> = all.filter(|(_, declared)| accepts(declared, arguments)).collect();
    let positions = || arguments.iter().copied().enumerate();
    let known = || positions().filter(|(_, ty)| *ty != Type::Unknown);
    let mut keep_most = |matches: fn(Type, Type) -> bool| {
        let score =
            |declared: &[Type]| known().filter(|&(position, ty)| matches(ty, declared[position])).count();
        let most = candidates.iter().map(|(_, declared)| score(declared)).max();
        candidates.retain(|(_, declared)| Some(score(declared)) == most);
    };
    keep_most(|given, wanted| given == wanted);
    keep_most(|given, wanted| {
        given == wanted || (wanted.is_preferred() && wanted.category() == given.category())
    });

    let unknown = positions().filter(|(_, ty)| *ty == Type::Unknown);
    let guesses: Option<Vec<_>> = unknown.map(|(position, _)| Guess::at(position, &candidates)).collect();
    if let Some(guesses) = guesses {
        keep_unless_none(&mut candidates, |declared| guesses.iter().all(|guess| guess.suits(declared)));
    }
    // The last resort: if the known arguments share a type, the unknown ones have it too.
    if let Some((_, shared)) = known().next().filter(|(_, first)| known().all(|(_, ty)| ty == *first)) {
        keep_unless_none(&mut candidates, |declared| accepts(declared, &vec![shared; arguments.len()]));
    }
    candidates.into_iter().map(|(index, _)| index).collect()
}

pub(super) fn is_implicit(from: Type, to: Type) -> bool {
    to == Type::Any || cast::least_coercion(from, to) == Some(Coercion::Implicit)
}

fn accepts(declared: &[Type], arguments: &[Type]) -> bool {
    declared.len() == arguments.len()
        && declared
            .iter()
            .zip(arguments)
            .all(|(wanted, given)| wanted.is_polymorphic() || is_implicit(*given, *wanted))
        && polymorphic::is_consistent(declared, arguments)
}

fn keep_unless_none(candidates: &mut Vec<Candidate>, keep: impl Fn(&[Type]) -> bool) {
    if candidates.iter().any(|(_, declared)| keep(declared)) {
        candidates.retain(|(_, declared)| keep(declared));
    }
}

/// What the candidates suggest about an argument of unknown type.
struct Guess {
    position: usize,
    category: Category,
    must_be_preferred: bool,
}

impl Guess {
    /// A string if any candidate takes one; otherwise the category that they all agree on.
    fn at(position: usize, candidates: &[Candidate]) -> Option<Self> {
        let types = || candidates.iter().map(|(_, declared)| declared[position]);
        let category = match types().any(|ty| ty.category() == Category::String) {
            true => Category::String,
            false => types()
                .next()
                .map(Type::category)
                .filter(|first| types().all(|ty| ty.category() == *first))?,
        };
        let must_be_preferred = types().any(|ty| ty.category() == category && ty.is_preferred());
        Some(Self { position, category, must_be_preferred })
    }

    fn suits(&self, declared: &[Type]) -> bool {
        let ty = declared[self.position];
        ty.category() == self.category && (ty.is_preferred() || !self.must_be_preferred)
    }
}
