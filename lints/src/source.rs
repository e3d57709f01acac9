//! Reads what each module of a crate defines and mentions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{Ident, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, Item, Type, UseTree, Visibility};

/// The segments of a path such as `crate::a::B`.
pub(crate) type Segments = Vec<String>;

/// The modules of a crate, by their paths from its root.
pub(crate) type Modules = BTreeMap<Segments, Module>;

#[derive(Default)]
pub(crate) struct Module {
    pub(crate) file: PathBuf,
    /// The names of the items defined here, without child modules.
    pub(crate) items: BTreeSet<String>,
    /// Each name that a `use` binds, and its path.
    pub(crate) uses: Vec<(String, Segments)>,
    /// The path before each `::*`.
    pub(crate) globs: Vec<Segments>,
    /// The paths in code and in private `use` items, each with its line.
    pub(crate) paths: Vec<(Segments, usize)>,
    /// The type and name of each inherent method defined here.
    pub(crate) methods: Vec<(Segments, String)>,
    /// The type, method and line of each `self.method()` and `Self::method`.
    pub(crate) self_calls: Vec<(Segments, String, usize)>,
}

pub(crate) fn read_crate(root: &Path, read: &dyn Fn(&Path) -> Option<String>) -> Modules {
    let mut modules = Modules::new();
    let folder_of = |file: &Path| file.parent().expect("a file is in a folder").to_owned();
    // Each module with its path, its file, the folder of its children's files, and its items.
    let mut pending = vec![(Segments::new(), root.to_owned(), folder_of(root), parse(root, read))];
    while let Some((path, file, folder, items)) = pending.pop() {
        let mut reader =
            Reader { module: Module { file: file.clone(), ..Module::default() }, impl_type: None };
        for item in items.into_iter().filter(|item| !is_test_only(attributes(item))) {
            let Item::Mod(child) = item else {
                reader.module.items.extend(defined_names(&item));
                reader.visit_item(&item);
                continue;
            };
            let path = [path.as_slice(), &[child.ident.to_string()]].concat();
            let folder = folder.join(child.ident.to_string());
            if let Some((_, items)) = child.content {
                pending.push((path, file.clone(), folder, items));
            } else if let Some(named) = path_attribute(&child.attrs) {
                let file = folder_of(&file).join(named);
                pending.push((path, file.clone(), folder_of(&file), parse(&file, read)));
            } else {
                let flat = folder.with_extension("rs");
                let file = if read(&flat).is_some() { flat } else { folder.join("mod.rs") };
                pending.push((path, file.clone(), folder, parse(&file, read)));
            }
        }
        modules.insert(path, reader.module);
    }
    modules
}

fn parse(file: &Path, read: &dyn Fn(&Path) -> Option<String>) -> Vec<Item> {
    let text = read(file).unwrap_or_else(|| panic!("cannot read {}", file.display()));
    syn::parse_file(&text).unwrap_or_else(|error| panic!("{}: {error}", file.display())).items
}

fn path_attribute(attributes: &[Attribute]) -> Option<String> {
    let attribute = attributes.iter().find(|attribute| attribute.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(syn::ExprLit { lit: syn::Lit::Str(path), .. }) => Some(path.value()),
        _ => None,
    }
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.filter(|list| list.path.is_ident("cfg")).any(|list| {
        let condition = list.tokens.to_string().replace(' ', "");
        condition == "test" || condition.starts_with("all(test,")
    })
}

fn attributes(item: &Item) -> &[Attribute] {
    macro_rules! of {
        ($($kind:ident)*) => { match item { $(Item::$kind(item) => &item.attrs,)* _ => &[] } };
    }
    of!(Const Enum Fn Impl Macro Mod Static Struct Trait Type Union Use)
}

fn defined_names(item: &Item) -> Vec<String> {
    macro_rules! of {
        ($($kind:ident)*) => { match item { $(Item::$kind(item) => vec![item.ident.to_string()],)* _ => vec![] } };
    }
    match item {
        Item::Fn(function) => vec![function.sig.ident.to_string()],
        Item::Macro(syn::ItemMacro { ident: Some(name), .. }) => vec![name.to_string()],
        // Macros are not expanded, so take `struct Name` in the arguments of one for a definition.
        Item::Macro(call) => {
            let words: Vec<_> = call.mac.tokens.clone().into_iter().map(|token| token.to_string()).collect();
            let defines = |word: &str| ["const", "enum", "fn", "static", "struct", "type"].contains(&word);
            words.windows(2).filter(|pair| defines(&pair[0])).map(|pair| pair[1].clone()).collect()
        }
        _ => of!(Const Enum Static Struct Trait Type Union),
    }
}

fn segments(path: &syn::Path) -> Segments {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

fn line(ident: &Ident) -> usize {
    ident.span().start().line
}

struct Reader {
    module: Module,
    /// The type of the `impl` block that is being read.
    impl_type: Option<Segments>,
}

impl Reader {
    fn add_path(&mut self, path: Segments, line: usize) {
        match path.as_slice() {
            [first, method] if first == "Self" => self.add_self_call(method.clone(), line),
            _ => self.module.paths.push((path, line)),
        }
    }

    fn add_self_call(&mut self, method: String, line: usize) {
        if let Some(impl_type) = &self.impl_type {
            self.module.self_calls.push((impl_type.clone(), method, line));
        }
    }

    fn add_use(&mut self, mut path: Segments, tree: &UseTree, is_reexport: bool) {
        let (ident, rename) = match tree {
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(name) => (&name.ident, Some(name.rename.to_string())),
            UseTree::Glob(_) => return self.module.globs.push(path),
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree, is_reexport));
            }
            UseTree::Path(next) => {
                path.push(next.ident.to_string());
                return self.add_use(path, &next.tree, is_reexport);
            }
        };
        if ident != "self" {
            path.push(ident.to_string());
        }
        if !is_reexport {
            self.module.paths.push((path.clone(), line(ident)));
        }
        self.module.uses.extend(rename.or(path.last().cloned()).map(|name| (name, path)));
    }

    /// Finds paths and calls on `self` among the tokens of a macro, whose grammar is unknown.
    fn add_tokens(&mut self, tokens: TokenStream) {
        use TokenTree::{Group, Ident, Punct};
        let tokens: Vec<_> = tokens.into_iter().collect();
        let mut rest = tokens.as_slice();
        while let [first, after @ ..] = rest {
            rest = after;
            match (first, after) {
                (Group(group), _) => self.add_tokens(group.stream()),
                (Ident(receiver), [Punct(dot), Ident(method), Group(_), ..])
                    if receiver == "self" && dot.as_char() == '.' =>
                {
                    self.add_self_call(method.to_string(), line(method));
                }
                // A field or a method, which is no path.
                (Punct(dot), [Ident(_), after @ ..]) if dot.as_char() == '.' => rest = after,
                (Ident(start), _) => {
                    let mut path = vec![start.to_string()];
                    while let [Punct(a), Punct(b), Ident(next), after @ ..] = rest
                        && (a.as_char(), b.as_char()) == (':', ':')
                    {
                        path.push(next.to_string());
                        rest = after;
                    }
                    self.add_path(path, line(start));
                }
                _ => {}
            }
        }
    }
}

impl Visit<'_> for Reader {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Segments::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
    }

    fn visit_item_impl(&mut self, block: &syn::ItemImpl) {
        let impl_type = if let Type::Path(ty) = &*block.self_ty { Some(segments(&ty.path)) } else { None };
        if let (Some(impl_type), None) = (&impl_type, &block.trait_) {
            for item in &block.items {
                if let syn::ImplItem::Fn(method) = item {
                    self.module.methods.push((impl_type.clone(), method.sig.ident.to_string()));
                }
            }
        }
        let outer = std::mem::replace(&mut self.impl_type, impl_type);
        visit::visit_item_impl(self, block);
        self.impl_type = outer;
    }

    fn visit_impl_item_fn(&mut self, method: &syn::ImplItemFn) {
        if !is_test_only(&method.attrs) {
            visit::visit_impl_item_fn(self, method);
        }
    }

    fn visit_field(&mut self, field: &syn::Field) {
        if !is_test_only(&field.attrs) {
            visit::visit_field(self, field);
        }
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        if matches!(&*call.receiver, Expr::Path(receiver) if receiver.path.is_ident("self")) {
            self.add_self_call(call.method.to_string(), line(&call.method));
        }
        visit::visit_expr_method_call(self, call);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_path(segments(path), line(&path.segments[0].ident));
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.add_tokens(list.tokens.clone());
    }
}
