//! The list of protocols. To add one, implement [`Algorithm`] and add a line at the bottom: the
//! tools, the jobs and the conformance suite pick it up from there.

use shm_registers::registers::{Port, Space};
use shm_registers::{Host, Mapped, Memory};

use super::{Facts, Protocol, Steps};
use crate::asynchronous::*;
use crate::synchronous::entries::*;
use crate::{Result, Shape};

/// A protocol, as one process runs it. Its arguments have been checked against the shape and the
/// roles in its facts.
pub(crate) trait Algorithm<M>: Sized {
    const FACTS: Facts;

    /// Places the shared variables. The shape may yet prove too large, so sizes must saturate,
    /// and what is allocated must not grow with the values' length.
    fn lay_out(space: &mut Space, shape: Shape, protocol: &Protocol) -> Result<Self>;

    fn bounds(&self) -> Steps;

    /// Sets what must not start at zero.
    fn init(&self, _memory: &M) -> Result<()> {
        Ok(())
    }

    /// Runs before the first operation, and again after one that failed half-way.
    fn recover(&mut self, me: &Port<M>) -> Result<()>;

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()>;

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()>;
}

macro_rules! catalogue {
    ($($entry:ident($algorithm:ty),)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Entry {
            $($entry,)*
        }

        impl Entry {
            pub(super) const ALL: &[Self] = &[$(Self::$entry,)*];

            pub(super) fn facts(self) -> &'static Facts {
                type M = Mapped;
                match self {
                    $(Self::$entry => &<$algorithm as Algorithm<M>>::FACTS,)*
                }
            }
        }

        /// Any protocol. Unlike a trait object, it is `Send` whenever its memory is.
        pub(crate) enum Any<M> {
            $($entry(Box<$algorithm>),)*
        }

        impl<M: Memory + Host + Clone> Any<M> {
            pub(crate) fn lay_out(space: &mut Space, shape: Shape, of: &Protocol) -> Result<Self> {
                Ok(match of.entry {
                    $(Entry::$entry => {
                        Self::$entry(Box::new(Algorithm::<M>::lay_out(space, shape, of)?))
                    })*
                })
            }

            pub(crate) fn bounds(&self) -> Steps {
                match self {
                    $(Self::$entry(it) => Algorithm::<M>::bounds(&**it),)*
                }
            }

            pub(crate) fn init(&self, memory: &M) -> Result<()> {
                match self {
                    $(Self::$entry(it) => it.init(memory),)*
                }
            }

            pub(crate) fn recover(&mut self, me: &Port<M>) -> Result<()> {
                match self {
                    $(Self::$entry(it) => it.recover(me),)*
                }
            }

            pub(crate) fn update(&mut self, me: &Port<M>, at: usize, value: &[u8]) -> Result<()> {
                match self {
                    $(Self::$entry(it) => it.update(me, at, value),)*
                }
            }

            pub(crate) fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
                match self {
                    $(Self::$entry(it) => it.scan(me, view),)*
                }
            }
        }
    };
}

catalogue! {
    Stamped(Stamped<M>),
    Afek(Afek),
    ImbsRaynal(ImbsRaynal),
    Kirousis(Kirousis),
    KirousisRegular(KirousisRegular),
    DobaBasic(doba::Basic),
    DobaObstructionFree(doba::ObstructionFree),
    DobaAnnounce(doba::Announce),
    DobaMultiWriter(doba::MultiWriter),
    DobaMultiScanner(doba::MultiScanner),
    Anderson(Anderson<M>),
    LatticeInoue(LatticeInoue),
    AttiyaRachman(AttiyaRachman),
    IsraeliFastScan(IsraeliFastScan<M>),
    IsraeliFastUpdate(IsraeliFastUpdate<M>),
    NeigerSingh(NeigerSingh),
    NeigerSinghHalved(NeigerSinghHalved),
    History(History),
    OneRegister(OneRegister),
    Phased(Phased),
    Packed(Packed),
    PhasedProcess(PhasedProcess),
    Tree(Tree),
    TreeProcess(TreeProcess),
    Hybrid(Hybrid),
    HybridProcess(HybridProcess),
}
