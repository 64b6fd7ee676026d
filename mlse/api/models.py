"""Getting an estimator, from a file or from settings, and saving one."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from mlse.api.arguments import (
    GridSource,
    LayoutSource,
    Network,
    SettingsSource,
    read_settings,
    settings_source,
)
from mlse.api.methods import METHODS, find_method, method_names
from mlse.api.methods.method import Configured, Learned, Needs
from mlse.api.methods.plugins.estimator import PluginModel
from mlse.api.methods.plugins.plugin import installed, package_of
from mlse.api.methods.plugins.training import PACKAGE
from mlse.core.arguments import checked
from mlse.core.errors import (
    DatasetError,
    Error,
    ModelFileError,
    SettingsError,
    listing,
    located,
    suggestion,
)
from mlse.core.estimator import Estimator, Model, ModelRecord
from mlse.core.record import rebuilding
from mlse.core.settings import merge, resolve
from mlse.formats.dataset import Dataset, check_card
from mlse.formats.model_file import read_model, write_model
from mlse.formats.runs import CARD, read_run
from mlse.formats.versions import check_version

if TYPE_CHECKING:
    from mlse.estimators.voltages.estimator import VoltageEstimator


@checked
def load(path: str | Path, settings: SettingsSource = None) -> Model:
    """Read a trained model. This imports neither torch nor ANDES.

    A plug-in's model imports the installed plug-in of its method's name, and no other code.

    Args:
        path: A model file, or the folder of a run.
        settings: A mapping or a TOML file of those few settings that need no more training, such
            as ``{"forecast": True}`` for ``fase``.

    Returns:
        The estimator, which gives the same estimates as when it was saved.
    """
    path = Path(path)
    record = read_run(path).record if path.is_dir() else read_model(path)
    if PACKAGE in record.provenance:
        _check_plugin(record, path)
    else:
        _check_built_in(record, path)
    with located(str(path), Error):
        model = from_record(record)
    return _adjusted(model, settings, {}) if settings else model


def _check_built_in(record: ModelRecord, path: Path) -> None:
    method = METHODS.get(record.method)
    if not isinstance(method, Learned):
        raise ModelFileError(
            f"{path}: this is a model of '{record.method}', which this release cannot load. "
            "Upgrade mlse."
        )
    newest = method.estimator_module().METHOD_VERSION
    check_version(record.method_version, newest, path, record.method, ModelFileError)


def _check_plugin(record: ModelRecord, path: Path) -> None:
    """Refuse a plug-in's model unless its method's name still stands for the same package."""
    name, package = record.method, record.provenance[PACKAGE]
    what = f"{path}: this is a model of the plug-in '{name}', from the package {package}"
    if package not in map(package_of, installed().get(name, [])):
        raise ModelFileError(f"{what}, which is not installed. Install it, if you trust it.")
    if name in METHODS:
        raise ModelFileError(
            f"{what}, but a built-in method now has that name. Rename the plug-in, and train again."
        )


@checked
def save(model: Model, path: str | Path) -> None:
    """Write a trained model to a model file.

    Args:
        model: What ``train`` or ``load`` returned.
        path: The file, by convention ``.mlse``. It is written whole or not at all.
    """
    if not isinstance(model, Model):
        what = getattr(model, "method", type(model).__name__)
        raise ModelFileError(
            f"{path}: only a trained model can be saved, and {what} is not one. "
            "A method that does not learn is built again from its settings."
        )
    write_model(model.record, path)


@checked
def estimator(
    method: str,
    settings: SettingsSource = None,
    *,
    grid: GridSource = None,
    layout: LayoutSource = None,
    **more_settings: Any,
) -> Estimator:
    """Build the estimator of a method that needs no training.

    Args:
        method: The method's name, such as ``wls`` or ``model-ukf``.
        settings: A mapping or a TOML file, which may be a ``dataset.toml``.
        grid: For bus voltages, anything that ``read_grid`` takes.
        layout: The TOML file of the substations, for ``topology`` or a static method. The latter
            then takes the settings of ``topology`` too, as a table of that name.
        **more_settings: Laid over ``settings``.

    Returns:
        The estimator, with ``estimate`` for a table and ``step`` for a frame.
    """
    return configured(method, settings, more_settings, grid=grid, layout=layout)


def configured(
    name: str,
    settings: SettingsSource,
    changes: Mapping[str, Any],
    dataset: Dataset | None = None,
    grid: GridSource = None,
    layout: LayoutSource = None,
) -> Estimator:
    """An untrained method from a dataset's card or grid, then ``settings``, then ``changes``."""
    method = find_method(name)
    # A plug-in's report may need a network that the plug-in itself does not.
    if name in METHODS:
        check_network(name, grid, layout)
    if not isinstance(method, Configured):
        raise SettingsError(
            f"{name} must be trained first. Run 'mlse train {name} DATASET --out RUN', or "
            "mlse.train in Python, and use the result in place of the method's name."
        )
    builder, source = method.builder(), settings_source(name, settings)
    values, from_card = read_settings(settings), builder.settings_from_card
    if "format_version" in values:
        check_card(values, source)
        values = from_card(values) if from_card else {}
    values = merge(merge({}, values), changes)
    if dataset is not None and from_card:
        try:
            values = merge(from_card(dataset.card), values)
        except DatasetError:
            # A dataset of tables alone is fine if the user gives the settings.
            if not values:
                raise
    if not values and any(f.is_required() for f in method.settings_class().model_fields.values()):
        raise SettingsError(
            f"{name} needs settings. Give a TOML file of them, or a dataset.toml, with --config "
            "(in Python, as settings)."
        )
    network = Network(name, grid, layout, dataset)
    if method.needs is Needs.GRID_AND_ANY_LAYOUT and layout is not None:
        from mlse.estimators.topology.layout_estimator import LayoutSettings, on_layout
        from mlse.grid.feeders.feeder import require_balanced

        require_balanced(network.grid, "A layout of substations", "Leave the layout out.")
        nested = {"topology": values.pop("topology", {})}
        return on_layout(
            lambda own, split: cast("VoltageEstimator", builder.build(own, Network(name, split))),
            resolve(builder.settings, values, source),
            network.grid,
            topology=resolve(LayoutSettings, nested, source).topology,
            layout=network.layout,
        )
    if method.needs is Needs.GRID_AND_ANY_LAYOUT and "topology" in values:
        raise SettingsError(
            f"{source}: the 'topology' settings need the substations' layout. Give its TOML file "
            "with --layout (in Python, as layout), or leave them out."
        )
    return builder.build(resolve(builder.settings, values, source), network)


def check_network(name: str, grid: GridSource, layout: LayoutSource = None) -> None:
    """Refuse a grid or a layout that the method would not use."""
    grid_takers = [other for other, method in METHODS.items() if method.needs.grid]
    layout_takers = [other for other, method in METHODS.items() if method.needs.layout]
    if grid is not None and not _needs(name).grid:
        raise SettingsError(
            f"{name} does not use a grid. Leave the grid out, or choose one of "
            f"{listing(grid_takers)}."
            + " For a CGMES model's substations, give it with --layout."
            * _needs(name).layout
        )
    if layout is not None and not _needs(name).layout:
        raise SettingsError(
            f"{name} does not use a layout. Leave it out, or choose one of "
            f"{listing(layout_takers)}."
        )


def _needs(name: str) -> Needs:
    return find_method(name).needs if name in METHODS or name in installed() else Needs.NOTHING


def from_record(record: ModelRecord) -> Model:
    method = find_method(record.method)
    if not isinstance(method, Learned):
        raise ModelFileError(
            f"The installed {record.method} does not learn, so it has no models. "
            "Use its name in place of the model."
        )
    loader = method.estimator_module()
    with rebuilding(record.method):
        return loader.from_record(record)


def open_estimator(
    source: Estimator | str | Path,
    settings: SettingsSource = None,
    changes: Mapping[str, Any] | None = None,
    dataset: Dataset | None = None,
    grid: GridSource = None,
    layout: LayoutSource = None,
) -> Estimator:
    """What a command's RUN, MODEL or METHOD stands for."""
    if isinstance(source, str) and source in METHODS:
        # A run is often called after its method, whose bare name would be of no use.
        if not (METHODS[source].learns and Path(source).exists()):
            return configured(source, settings, changes or {}, dataset, grid, layout)
    elif isinstance(source, str) and not (Path(source).is_file() or Path(source, CARD).is_file()):
        # Installing a plug-in hides no model file or run of its name.
        if source in (names := method_names()):
            return configured(source, settings, changes or {}, dataset, grid, layout)
        if source == Path(source).stem and not Path(source).exists():
            raise SettingsError(
                f"'{source}' is not a model file, a run or a method. {suggestion(source, names)}"
            )
    found = load(source) if isinstance(source, str | Path) else source
    if not isinstance(found, Estimator):
        raise SettingsError(
            f"Give a model, its path or a method's name, not {type(found).__name__}."
        )
    if isinstance(found, PluginModel) and (grid is None or not found.plugin.needs_grid):
        found = found.on_network(Network(found.method, grid, layout))
    elif grid is not None or layout is not None:
        check_network(found.method, grid, layout)
        raise SettingsError(
            f"The {'layout' if grid is None else 'grid'} of this {found.method} was fixed when "
            "it was made. Leave it out here, or give the method's name."
        )
    return _adjusted(found, settings, changes or {}) if settings or changes else found


def _adjusted(found: Estimator, settings: SettingsSource, changes: Mapping[str, Any]) -> Model:
    values = merge(merge({}, read_settings(settings)), changes)
    method = METHODS.get(found.method)
    allowed = method.adjustable if isinstance(method, Learned) else ()
    if not isinstance(found, Model) or not values.keys() <= set(allowed):
        but = f", all but {listing(allowed)}" if allowed else ""
        raise SettingsError(
            f"The settings of this {found.method} were fixed when it was made{but}. "
            "Leave them out here, or make it again with them."
        )
    parameters, source = found.record.parameters, settings_source(found.method, settings)
    kind = type(getattr(found, "settings"))  # noqa: B009
    resolved = resolve(kind, merge(parameters["settings"], values), source).model_dump(mode="json")
    return from_record(replace(found.record, parameters={**parameters, "settings": resolved}))
