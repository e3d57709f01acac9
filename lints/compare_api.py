"""Fails if today's crates break a program that was written against the release.

Usage: compare_api.py RELEASED_FOLDER CURRENT_FOLDER SUPPORTED_CRATE...

Each folder holds rustdoc's JSON for all libraries of the workspace; scripts/test-compatibility makes them.
Every public item of the supported crates is reduced to facts, such as "has this signature" or "implements
Send", and every fact of the release must still hold. The same goes for the items of other workspace crates
that they re-export or name in a signature. Items are found by their public paths, through re-exports from
other crates too, so a definition may move freely. Version numbers play no part.

It is stricter than the compiler: any change of a signature counts, even to a more general one.
"""

import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

# A part of rustdoc's output.
Json = Any
# An item of the workspace: its crate, and its id there.
Reference = tuple[str, int]
# That, or the path of an item that is not documented here.
Target = Reference | str

UNSTABLE_TRAITS = {"Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}


def kind_of(item: Json) -> tuple[str, Json]:
    kind, inner = next(iter(item["inner"].items()))
    return kind, inner


class Workspace:
    """The documented items of all crates."""

    def __init__(self, folder: str) -> None:
        self.crates = {file.stem: json.loads(file.read_text()) for file in Path(folder).glob("*.json")}
        self.definitions = {
            (*entry["path"], entry["kind"]): (name, int(id))
            for name, crate in self.crates.items()
            for id, entry in crate["paths"].items()
            if id in crate["index"]
        }
        # By public path and kind, since a module and a function may have one name.
        self.public: dict[tuple[str, str], Target] = {}
        for name, crate in sorted(self.crates.items()):
            self.add_public(name, (name, crate["root"]))

    def item(self, crate: str, id: int) -> Json:
        return self.crates[crate]["index"].get(str(id))

    def resolve(self, crate: str, id: int) -> Target:
        """The definition of what `crate` knows as `id`; its path instead if that is not documented here."""
        if self.item(crate, id):
            return (crate, id)
        entry = self.crates[crate]["paths"].get(str(id))
        if not entry:
            return "a private item"
        return self.definitions.get((*entry["path"], entry["kind"]), "::".join(entry["path"]))

    def add_public(self, path: str, target: Target) -> None:
        if isinstance(target, str):
            self.public[path, "re-export"] = target
            return
        kind, inner = kind_of(self.item(*target))
        self.public[path, kind] = target
        if kind == "module":
            self.add_children(path, target[0], inner["items"])

    def add_children(self, path: str, crate: str, ids: list[int]) -> None:
        for id in ids:
            item = self.item(crate, id)
            kind, inner = kind_of(item)
            if kind != "use":
                self.add_public(f"{path}::{item['name']}", (crate, id))
            elif not inner["is_glob"]:
                self.add_public(f"{path}::{inner['name']}", self.resolve(crate, inner["id"]))
            elif isinstance(source := self.resolve(crate, inner["id"]), str):
                self.add_public(f"{path}::{source}::*", source)
            else:
                _, contents = kind_of(self.item(*source))
                self.add_children(path, source[0], contents.get("items", contents.get("variants")))


class Facts:
    """What a program may rely on in one item. `name_of` gives a name to each workspace type it mentions."""

    def __init__(self, workspace: Workspace, target: Reference, name_of: Callable[[Reference], str]) -> None:
        self.workspace, self.crate, self.name_of = workspace, target[0], name_of
        self.values: dict[str, Json] = {}
        # The items that signatures mention, and for each trait implementation those that it mentions.
        self.mentioned: set[Reference] = set()
        self.needs: dict[str, set[Reference]] = {}
        self.required_items: set[str] = set()
        self.add_item("", workspace.item(*target), None)

    def items(self, ids: Iterable[int]) -> list[Json]:
        return [item for id in ids if (item := self.workspace.item(self.crate, id))]

    def normal(self, value: Json, self_type: Json, mentioned: set[Reference]) -> Json:
        """`value` without what differs between two builds of the same code."""
        if isinstance(value, list):
            return [self.normal(each, self_type, mentioned) for each in value]
        if not isinstance(value, dict):
            return value
        if value == {"generic": "Self"} and self_type:
            return self.normal(self_type, None, mentioned)
        if "id" in value:
            target = self.workspace.resolve(self.crate, value["id"])
            if not isinstance(target, str):
                mentioned.add(target)
                target = self.name_of(target)
            return [target, self.normal(value["args"], self_type, mentioned)]
        return {key: self.normal(each, self_type, mentioned) for key, each in value.items()}

    def add(self, member: str, what: str, value: Json = True, self_type: Json = None) -> None:
        self.values[f"{member} {what}"] = self.normal(value, self_type, self.mentioned)

    def add_item(self, member: str, item: Json, self_type: Json) -> None:
        kind, inner = kind_of(item)
        is_exhaustive = "non_exhaustive" not in item["attrs"]
        if kind == "function":
            header, signature = dict(inner["header"]), inner["sig"]
            if header.pop("is_const"):
                self.add(member, "const qualifier")
            inputs = [[name == "self", type] for name, type in signature["inputs"]]
            self.add(member, "signature", [header, inner["generics"], inputs, signature["output"]], self_type)
        elif kind in ("constant", "static", "assoc_const", "assoc_type", "type_alias"):
            self.add(member, "type", [inner.get(key) for key in ("type", "generics", "bounds")], self_type)
        elif kind in ("struct", "variant"):
            self.add_fields(member, inner["kind"], is_exhaustive)
        elif kind == "enum":
            variants = self.items(inner["variants"])
            for variant in variants:
                self.add_item(f"::{variant['name']}", variant, None)
            if is_exhaustive and not inner["has_stripped_variants"]:
                self.add(member, "complete list of variants", sorted(each["name"] for each in variants))
        elif kind == "trait":
            self.add_trait(inner)
        if kind in ("struct", "enum", "trait"):
            self.add(member, "list of generic parameters", inner["generics"])
            for block in self.items(inner["implementations" if kind == "trait" else "impls"]):
                self.add_impl(block["inner"]["impl"])

    def add_fields(self, member: str, shape: Json, is_exhaustive: bool) -> None:
        form, fields = (shape, []) if isinstance(shape, str) else next(iter(shape.items()))
        if isinstance(fields, dict):
            fields = fields["fields"] + [None] * fields["has_stripped_fields"]
        public = self.items(fields)
        self.add(member, "declaration")
        for field in public:
            self.add(f"{member}.{field['name']}", "field", field["inner"]["struct_field"])
        if is_exhaustive and len(public) == len(fields):
            self.add(member, "complete list of fields", [form, sorted(field["name"] for field in public)])

    def add_trait(self, trait: Json) -> None:
        self.add("", "list of supertraits", [trait["bounds"], trait["is_unsafe"]])
        if trait["is_dyn_compatible"]:
            self.add("", "use as dyn")
        for item in self.items(trait["items"]):
            self.add_item(f"::{item['name']}", item, None)
            kind, inner = kind_of(item)
            if not inner[{"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[kind]]:
                self.required_items.add(item["name"])

    def add_impl(self, block: Json) -> None:
        trait, members = block["trait"], self.items(block["items"])
        if not trait:
            for item in members:
                self.add_item(f"::{item['name']}", item, block["for"])
                self.add(f"::{item['name']}", "impl block", block["generics"])
        elif not (block["blanket_impl"] or block["is_negative"] or trait["path"] in UNSTABLE_TRAITS):
            mentioned: set[Reference] = set()
            types = {each["name"]: each["inner"] for each in members if "assoc_type" in each["inner"]}
            header = self.normal([trait, block["for"]], block["for"], mentioned)
            # What follows the line break tells apart several implementations of one trait.
            fact = f" implementation of {header[0][0]}\n{json.dumps(header)}"
            self.values[fact] = self.normal([block["generics"], types], block["for"], mentioned)
            self.needs[fact] = mentioned


def supported_items(release: Workspace, crates: set[str]) -> set[Target]:
    """The items that `crates` export, and all that the signatures of those lead to."""
    pending = [target for (path, _), target in release.public.items() if path.split("::")[0] in crates]
    found: set[Target] = set()
    while pending:
        if (target := pending.pop()) not in found:
            found.add(target)
            if not isinstance(target, str):
                pending += Facts(release, target, str).mentioned
    return found


def compare(release: Workspace, current: Workspace, crates: set[str]) -> tuple[list[str], int]:
    """Returns the breaks, and the number of facts that were checked."""
    supported = supported_items(release, crates)
    successors = {old: current.public[key] for key, old in release.public.items() if key in current.public}
    # A type has the same name on both sides if one public path leads to it. One without a path has its own.
    kept = set(successors.values())

    def old_name(target: Reference) -> str:
        return str(successors[target]) if target in successors else release.item(*target)["name"]

    def new_name(target: Reference) -> str:
        return str(target) if target in kept else current.item(*target)["name"]

    breaks, checked = [], 0
    for (path, kind), old in sorted(release.public.items()):
        if old not in supported:
            continue
        new = current.public.get((path, kind))
        if new is None:
            breaks.append(f"{path}: this {kind} is gone")
        elif new != successors[old] or (new != old and str in (type(old), type(new))):
            breaks.append(f"{path}: this path leads to another item now")
        elif not isinstance(old, str) and not isinstance(new, str):
            before, after = Facts(release, old, old_name), Facts(current, new, new_name)
            for fact, value in before.values.items():
                if before.needs.get(fact, set()) <= supported:
                    checked += 1
                    if after.values.get(fact) != value:
                        member, what = fact.splitlines()[0].split(" ", 1)
                        change = "has changed" if fact in after.values else "is gone"
                        breaks.append(f"{path}{member}: its {what} {change}")
            for name in sorted(after.required_items - before.required_items):
                breaks.append(f"{path}::{name}: implementations must now provide it")
    return breaks, checked


def main() -> None:
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    release, current, crates = Workspace(sys.argv[1]), Workspace(sys.argv[2]), set(sys.argv[3:])
    if missing := crates - release.crates.keys():
        sys.exit(f"the release has no crate {', '.join(sorted(missing))}")
    breaks, checked = compare(release, current, crates)
    if breaks:
        sys.exit("These changes break programs that were written against the release:\n  " + "\n  ".join(breaks))
    print(f"All {checked} facts of the released API still hold.")


if __name__ == "__main__":
    main()
