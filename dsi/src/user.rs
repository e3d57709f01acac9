//! The user on whose behalf a backend acts.

/// An account that the server has authenticated.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    name: String,
    role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Anonymous,
    Ordinary,
    Admin,
}

impl User {
    /// An ordinary user.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), role: Role::Ordinary }
    }

    /// An administrator.
    pub fn admin(name: impl Into<String>) -> Self {
        Self { name: name.into(), role: Role::Admin }
    }

    /// A visitor who has no home, starts in `/public` and can only read there.
    pub fn anonymous() -> Self {
        Self { name: "anonymous".to_owned(), role: Role::Anonymous }
    }

    /// Whether this is the visitor, and not an account that has the same name.
    pub fn is_anonymous(&self) -> bool {
        self.role == Role::Anonymous
    }

    /// The account name, which is also the name of the home folder.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the user is an administrator.
    pub fn is_admin(&self) -> bool {
        self.role == Role::Admin
    }
}
