//! The list of protocols. Jobs, `ctl` and torture offer whatever is in the list at the bottom.
//!
//! The conformance suite has a list of its own, in `verify/tests/protocols/conformance.rs`, and
//! fails until a new protocol is named there too.

use shm_registers::registers::{Port, Space};
use shm_registers::{Mapped, Memory, OsServices};

use crate::algorithm::{Algorithm, Facts, FromRegisters, Params, Steps, Transformation};
use crate::asynchronous::*;
use crate::synchronous::*;
use crate::{Result, Shape};

/// Places a transformation's base, in the shape that the transformation asks for.
type PlaceBase<'a, B> = &'a dyn Fn(&mut Space, Shape) -> Result<B>;

fn from_registers<A: FromRegisters, B>(
    space: &mut Space,
    shape: Shape,
    params: &Params,
    _: PlaceBase<B>,
) -> Result<A> {
    A::lay_out(space, shape, params)
}

fn over_base<A: Transformation>(
    space: &mut Space,
    shape: Shape,
    _: &Params,
    place_base: PlaceBase<A::Base>,
) -> Result<A> {
    let base = place_base(space, A::base_shape(shape))?;
    Ok(A::over(base, space, shape))
}

macro_rules! catalogue {
    ($($entry:ident: $build:ident($algorithm:ty),)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Entry {
            $($entry,)*
        }

        impl Entry {
            pub(super) const ALL: &[Self] = &[$(Self::$entry,)*];

            pub(super) fn facts(self) -> &'static Facts {
                type M = Mapped;
                match self {
                    $(Self::$entry => &<$algorithm>::FACTS,)*
                }
            }

            pub(super) fn lay_out<M: Memory + OsServices + Clone>(
                self,
                space: &mut Space,
                shape: Shape,
                params: &Params,
                place_base: PlaceBase<AnyAlgorithm<M>>,
            ) -> Result<AnyAlgorithm<M>> {
                match self {
                    $(Self::$entry => {
                        let algorithm: $algorithm = $build(space, shape, params, place_base)?;
                        Ok(AnyAlgorithm::$entry(Box::new(algorithm)))
                    })*
                }
            }
        }

        /// Any protocol. Unlike a trait object, it is `Send` whenever its memory is.
        pub(super) enum AnyAlgorithm<M> {
            $($entry(Box<$algorithm>),)*
        }

        impl<M: Memory + OsServices + Clone> Algorithm<M> for AnyAlgorithm<M> {
            fn bounds(&self) -> Steps {
                match self {
                    $(Self::$entry(it) => Algorithm::<M>::bounds(&**it),)*
                }
            }

            fn init(&self, memory: &M) -> Result<()> {
                match self {
                    $(Self::$entry(it) => it.init(memory),)*
                }
            }

            fn recover(&mut self, me: &Port<M>) -> Result<()> {
                match self {
                    $(Self::$entry(it) => it.recover(me),)*
                }
            }

            fn update(&mut self, me: &Port<M>, at: usize, value: &[u8]) -> Result<()> {
                match self {
                    $(Self::$entry(it) => it.update(me, at, value),)*
                }
            }

            fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
                match self {
                    $(Self::$entry(it) => it.scan(me, view),)*
                }
            }
        }
    };
}

catalogue! {
    Stamped: from_registers(Stamped<M>),
    Afek: from_registers(Afek),
    ImbsRaynal: from_registers(ImbsRaynal),
    Kirousis: from_registers(Kirousis),
    KirousisRegular: from_registers(KirousisRegular),
    DobaBasic: from_registers(doba::Basic),
    DobaObstructionFree: from_registers(doba::ObstructionFree),
    DobaAnnounce: from_registers(doba::Announce),
    DobaMultiWriter: from_registers(doba::MultiWriter),
    DobaMultiScanner: from_registers(doba::MultiScanner),
    Anderson: over_base(Anderson<AnyAlgorithm<M>>),
    LatticeInoue: from_registers(LatticeInoue),
    AttiyaRachman: from_registers(AttiyaRachman),
    IsraeliFastScan: over_base(IsraeliFastScan<AnyAlgorithm<M>>),
    IsraeliFastUpdate: over_base(IsraeliFastUpdate<AnyAlgorithm<M>>),
    NeigerSingh: from_registers(Clocked<NeigerSingh<false>>),
    NeigerSinghHalved: from_registers(Clocked<NeigerSingh<true>>),
    History: from_registers(Clocked<History>),
    OneRegister: from_registers(Clocked<OneRegister>),
    Phased: from_registers(Clocked<Phased>),
    Packed: from_registers(Clocked<Packed>),
    PhasedProcess: from_registers(Clocked<PhasedProcess>),
    Tree: from_registers(Clocked<Tree>),
    TreeProcess: from_registers(Clocked<TreeProcess>),
    Hybrid: from_registers(Clocked<Hybrid>),
    HybridProcess: from_registers(Clocked<HybridProcess>),
}
