/*
 * The exported folder: the only way from a client's path to a descriptor, and from a file to its
 * attributes. No path leads out of it, through a symlink, or into the pump's own state.
 *
 * Everything here may block on the disk, and is safe from any thread. The root is not held open, so it
 * can be unmounted; while it is away, opening anything fails with -EHOSTDOWN. On any other volume that is
 * not present, it fails with -VOLUME_UNAVAILABLE. Descriptors are for the functions of volumes/io.h.
 */
#pragma once

#include "pump/volumes/probe.h"
#include "pump/volumes/volume_manager.h"

enum { EXPORT_HIDDEN = -EXDEV };

struct export;

struct export_settings {
	const char *directory;
	const char *state; /* the pump's state folder, which must exist */
	bool read_only;
	task_fn volumes_changed; /* called on any thread */
	void *context;
};

/* Fails with *why if `directory` is no folder. */
int export_new(const struct export_settings *settings, struct export **export, char **why);
void export_free(struct export *export);

struct volume_manager *export_volumes(const struct export *export);
const char *export_path(const struct export *export);
const char *export_state(const struct export *export); /* the part of the state that is about this export */

/* The folder inside export_state for one device: its intent log, spool and history. The caller frees it. */
char *export_device_folder(const struct export *export, uint64_t device);

/* Returns 0, or -EHOSTDOWN with *why. */
int export_check(struct export *export, char **why);

/* Returns an O_PATH descriptor, or -ESTALE if `path` leads to no folder, -EACCES or -EHOSTDOWN. */
int export_open_folder(struct export *export, const char *path, struct inode_info *folder);

/* The same for the folder that holds `path`, whose last part is put in *name: "." for the export itself. */
int export_open_parent(struct export *export, const char *path, struct inode_info *folder, const char **name);

/*
 * Looks at `name` in the open `folder`, or with "" at the descriptor itself, which may be any file.
 * `volume` is the descriptor's, and `path` is where the thing looked at lies. Fails with EXPORT_HIDDEN for
 * what no client may see.
 */
int export_stat(struct export *export, struct mounted_volume volume, int folder, const char *name,
		const char *path, struct inode_info *inode);

/* Whether this is the name under which FUSE or NFS keeps a removed file while it is open. It is hidden. */
bool export_is_removed_file(const struct mounted_volume *volume, const char *name);

/* For a name that was found: false if the volume ignores case, and has it in another spelling. */
bool export_has_spelling(const struct mounted_volume *volume, int folder, const char *name);

/* True if the pump's state lies somewhere below the folder `name`, which therefore must not move. */
bool export_holds_state(const struct export *export, int folder, const char *name);

/* A regular file, open for reading at one version. */
struct export_file {
	int fd;
	struct attr attr;
	bool local;
};

/*
 * Opens the file at `path`; a `version` of 0 takes whichever is there. If the file has only just changed,
 * this waits out the timestamp's tick, so that any later write changes the version. The caller closes `fd`.
 * Fails with -ESTALE (no such file there, or another id or version), -EACCES, or -EHOSTDOWN (export away).
 */
int export_open_file(struct export *export, const char *path, uint64_t id, uint64_t version,
		     struct export_file *file);

/* True if the file still has the version that it was opened at. Ask after reading. */
bool export_file_unchanged(struct export *export, const struct export_file *file);

/* The path of `name` in the folder at `path`. */
char *path_join(const char *path, const char *name);
