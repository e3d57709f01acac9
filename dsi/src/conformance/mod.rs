//! Tests that every [`Backend`](crate::Backend) has to pass: the contracts of the traits, and the
//! rules of [`layout`](crate::layout). [`conformance_tests!`](crate::conformance_tests) adds them
//! to a crate's tests. The cases panic on failure, and later releases add more of them.

#[doc(hidden)]
pub mod conflicts;
#[doc(hidden)]
pub mod listings;
#[doc(hidden)]
pub mod namespace;
#[doc(hidden)]
pub mod puts;
#[doc(hidden)]
pub mod reads;
#[doc(hidden)]
pub mod resumes;
#[doc(hidden)]
pub mod rights;
pub(crate) mod support;
#[doc(hidden)]
pub mod uploads;
#[doc(hidden)]
pub mod write_modes;

#[doc(hidden)]
pub use support::{Fixture, run};

/// Defines one `#[test]` for each conformance case.
///
/// The argument is an async function that gives an empty backend, and a value to keep for as long
/// as the backend is used.
///
/// ```no_run
/// use blobferry_dsi::PosixBackend;
///
/// async fn open() -> (PosixBackend, tempfile::TempDir) {
///     let folder = tempfile::tempdir().unwrap();
///     (PosixBackend::open(folder.path()).await.unwrap(), folder)
/// }
///
/// blobferry_dsi::conformance_tests!(open);
/// ```
#[macro_export]
macro_rules! conformance_tests {
    ($open:expr) => {
        $crate::conformance_tests! { @cases $open;
            namespace {
                the_first_login_makes_a_home_and_the_next_keeps_it
                every_call_describes_a_file_alike
                entries_with_equal_content_have_different_identities
                folders_are_made_and_removed
                one_of_many_racing_calls_makes_a_folder
                what_is_missing_is_not_found
                files_and_folders_are_not_mistaken_for_each_other
                names_are_literal
                a_long_listing_has_each_entry_once
                a_renamed_file_replaces_a_file
                a_renamed_folder_takes_its_content_along
                a_rename_that_would_lose_something_is_refused
                time_and_mode_are_kept
            }
            listings {
                pages_of_names_are_sorted_and_start_after_any_text
                pages_of_keys_are_in_byte_order_from_any_position
                a_listing_resumes_after_a_key_that_was_removed
                pages_refuse_and_hide_what_a_whole_listing_does
                pages_of_versions_are_sorted_as_names
            }
            puts {
                a_put_stores_a_whole_file_in_each_write_mode
                a_refused_put_leaves_the_file_as_it_was
            }
            conflicts {
                an_unmet_expectation_is_a_failed_precondition
                an_upload_that_was_resumed_elsewhere_is_busy
            }
            rights {
                a_home_tells_other_users_nothing
                listings_show_only_what_the_user_may_read
                everyone_reads_what_administrators_publish
                administrators_reach_every_home
                the_top_folders_are_fixed
                anonymous_users_only_read_what_is_public
                account_records_change_only_from_what_was_expected
            }
            resumes {
                a_resume_keeps_what_it_claims_and_nothing_else
                a_resume_of_other_bytes_is_refused
                a_resume_shuts_out_the_earlier_handle
                an_overwrite_is_known_from_its_start_until_the_file_goes
                removing_the_name_gives_an_unfinished_upload_up
            }
            uploads {
                sizes_around_each_border_come_back
                zeros_come_back_wherever_they_lie
                the_order_and_size_of_writes_do_not_matter
                many_tasks_write_at_once
                withheld_blocks_do_not_stall_the_rest
                nothing_shows_before_the_commit
                a_gap_is_an_error_and_not_a_hole
                a_bad_write_fails_the_whole_upload
                data_cannot_be_scattered_without_limit
                the_size_hint_is_no_promise
                checkpoints_catch_up_and_claim_only_what_was_written
                checkpoints_run_beside_writes
                of_two_uploads_the_last_commit_wins_whole
                a_commit_fails_if_the_place_is_gone
                versions_are_kept_exactly_if_advertised
            }
            write_modes {
                patches_agree_with_a_plain_file
                appends_agree_with_a_plain_file
                a_patch_creates_a_missing_file
                a_patch_cannot_pass_the_largest_size
                data_lands_in_the_file_as_it_is_at_the_commit
                an_unfinished_change_leaves_the_file_alone
                concurrent_appends_lose_and_mix_nothing
                concurrent_patches_all_land
            }
            reads {
                many_tasks_read_any_range_at_once
                a_reader_stays_on_the_state_it_opened
                data_ranges_cover_every_byte_that_is_not_zero
                checksums_match_the_published_vectors
                checksums_follow_the_content
            }
        }
    };
    (@cases $open:expr; $($group:ident { $($case:ident)* })*) => {
        $($(
            #[test]
            fn $case() {
                $crate::conformance::run($open(), $crate::conformance::$group::$case);
            }
        )*)*
    };
}
