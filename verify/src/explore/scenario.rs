//! What a run is asked to do.

use std::rc::Rc;

use snapshot::Shape;
use snapshot::catalogue::{Progress, Steps};

use super::omission::Omission;
use super::probe::Grain;
use super::subject::Subject;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Update(usize),
    Scan,
}

/// Who does what. When all are done, the last process scans once more.
#[derive(Clone)]
pub struct Scenario {
    pub(super) subject: Rc<dyn Subject>,
    pub(super) shape: Shape,
    pub(super) programs: Rc<[Vec<Action>]>,
    pub(super) grain: Grain,
    pub(super) omission: Option<Omission>,
    pub(super) promise: Option<(Steps, Progress)>,
}

impl Scenario {
    /// One program for each process, at most 100, at the grain of registers.
    pub fn new(
        subject: impl Subject + 'static,
        components: usize,
        programs: &[Vec<Action>],
    ) -> Self {
        assert!(programs.len() <= 100, "a value ends with two digits for its process");
        let shape = Shape { processes: programs.len(), components, value_bytes: 20 };
        Self {
            promise: subject.promise(shape),
            subject: Rc::new(subject),
            shape,
            programs: programs.into(),
            grain: Grain::Registers,
            omission: None,
        }
    }

    pub fn at_grain(self, grain: Grain) -> Self {
        Self { grain, ..self }
    }

    /// Takes a fix away. No step bound applies then.
    pub fn without(self, omission: Omission) -> Self {
        Self { omission: Some(omission), promise: None, ..self }
    }
}
