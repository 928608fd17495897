"""The settings of our features. Their defaults are those of the config group `features`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, ClassVar, Self

from ncenter_torch.errors import InputError
from ncenter_torch.features.contraction import Bits
from ncenter_torch.features.correlations import ByOrder, LambdaByOrder, Nu, PairNu
from ncenter_torch.features.density import GaussianSettings
from ncenter_torch.features.field import FieldResponse
from ncenter_torch.features.integrals import IntegralFeatures, IntegralSettings, JoinedFeatures
from ncenter_torch.features.interface import Features, FeatureSettings, Request
from ncenter_torch.features.ncenter import NCenterFeatures
from ncenter_torch.registry import register
from ncenter_torch.settings import Config, whole
from ncenter_torch.symmetry.blocks import BlockKey
from ncenter_torch.symmetry.harmonics import L_MAX

_UNCONTRACTED: Config = {
    "density": GaussianSettings().to_config(),
    "pair": {},
    "pair_nu": 1,
    "component_bits": 64,
    **dict.fromkeys(("channels", "product_channels", "pair_channels", "pair_radial")),
}


@dataclass(frozen=True)
class DensitySettings(FeatureSettings):
    """`features=density`: the paper's correlations of the neighbour density. `NCenterFeatures` explains the fields.

    >>> DensitySettings(density=GaussianSettings(cutoff=5.0), nu=3).reach()
    5.0
    """

    density: GaussianSettings = GaussianSettings()  # noqa: RUF009
    pair: GaussianSettings | None = None
    """The Gaussian of the second center; None for the same as `density`."""

    nu: Nu = 2
    pair_nu: PairNu = 1
    lambda_max: LambdaByOrder = None
    channels: ByOrder = (8, 200)
    product_channels: ByOrder = None
    pair_channels: ByOrder = (8, 16)
    pair_radial: ByOrder = (6, 4, 2)
    trainable: bool | None = False
    field_order: Annotated[int, whole(0, 8)] | None = 0
    """1 or 2 adds the response to each structure's electric field."""

    component_bits: Bits = field(default=16, kw_only=True)

    omitted: ClassVar[Config] = _UNCONTRACTED
    """What a dictionary means by a key that it leaves out. Programs and model files of release 1 rely on it."""

    @classmethod
    def from_config(cls, config: Config | None) -> Self:
        """As in a config file, the `pair` follows the `density` in all that is not stated."""
        given = {**cls.omitted, **(config or {})}
        if cls.omitted and isinstance(given["density"] or {}, Mapping):
            given["density"] = {**cls.omitted["density"], **(given["density"] or {})}
        density, pair = super().from_config(given | {"pair": None}).density.to_config(), given.get("pair", {})
        if isinstance(pair, Mapping):
            pair = {**density, **({} if cls.omitted else {"l_max": 0}), **pair}
        pair = density if pair is None else pair
        return super().from_config(given | {"pair": pair})

    def reach(self) -> float:
        return (self.pair or self.density).cutoff

    def build(self, request: Request) -> Features:
        return self._correlations(self.part, request, vars(self))

    def _correlations(self, cls: type[NCenterFeatures], request: Request, settings: Config) -> Features:
        options = {**settings, "density": vars(self.density), "pair": vars(self.pair or self.density)}
        del options["field_order"]
        highest = self.lambda_max if self.lambda_max is None or isinstance(self.lambda_max, int) else self.lambda_max[0]
        keys = request.keys(min(self.density.l_max if highest is None else highest, L_MAX))

        def build(keys: list[BlockKey]) -> Features:
            return cls(keys, elements=request.elements, **options)

        return FieldResponse(keys, build, self.field_order) if self.field_order else build(keys)


_NEAR_ATOMS = GaussianSettings(cutoff=4.5, width=0.4, n_max=8, scaling_radius=2.0)


@dataclass(frozen=True)
class OneElectronSettings(DensitySettings):
    """`features=one_electron`: one-electron integrals. The fields of `DensitySettings` are for `correlations`."""

    level: ClassVar[str] = "one_electron"

    integrals: IntegralSettings = IntegralSettings()  # noqa: RUF009
    correlations: bool | None = False
    """Whether density correlations stand beside the integrals."""

    density: GaussianSettings = _NEAR_ATOMS
    pair: GaussianSettings | None = replace(_NEAR_ATOMS, l_max=0)  # noqa: RUF009
    pair_nu: PairNu = 0
    channels: ByOrder = (12, 250)
    product_channels: ByOrder = (10,)

    def reach(self) -> float:
        return max(self.integrals.cutoff, super().reach() if self.correlations else 0)

    def build(self, request: Request) -> Features:
        if (basis := request.basis) is None:
            raise InputError(f"{self.name} features need a basis, so they serve matrices only. Use features=density.")
        keys = request.keys(2 * max(max(basis.shells[z]) for z in request.elements))
        shared = {each.name: getattr(self, each.name) for each in fields(DensitySettings)}
        own = {key: value for key, value in vars(self).items() if key not in {*shared, "integrals", "correlations"}}
        integrals = self.part(keys, basis, request.n_matrices, **vars(self.integrals), **own)
        if not self.correlations:
            return integrals
        return JoinedFeatures([integrals, self._correlations(NCenterFeatures, request, shared)])


@dataclass(frozen=True)
class GuessFockSettings(OneElectronSettings):
    """`features=guess_fock`: the same with a relaxed guess of the Fock matrix. New models should use the coarse SCF."""

    level: ClassVar[str] = "guess_fock"


@dataclass(frozen=True)
class CoarseSCFSettings(OneElectronSettings):
    """`features=coarse_scf`: the terms of a coarse SCF. They are best with the baseline of the same name."""

    level: ClassVar[str] = "coarse_scf"
    omitted: ClassVar[Config] = {}

    integrals: IntegralSettings = IntegralSettings(cutoff=7.0, pair_radial=2, atom_radial=0)  # noqa: RUF009


@dataclass(frozen=True)
class GridlessSCFSettings(CoarseSCFSettings):
    """`features=gridless_scf`: the coarse SCF without an integration grid, and so exactly symmetric."""

    level: ClassVar[str] = "gridless_scf"


register("density", DensitySettings)(NCenterFeatures)
for _settings in (OneElectronSettings, GuessFockSettings, CoarseSCFSettings, GridlessSCFSettings):
    register(_settings.level, _settings)(IntegralFeatures)
