/*
 * Checks that FUSE works, detects dead mounts, and unmounts. These block. Each returns 0, or an error
 * with *why, unless it says otherwise.
 */
#pragma once

#include <stdbool.h>

#include "client-proxy/control/mounts.h"

/* Whether this user can mount with FUSE at all. */
int kernel_check_fuse(char **why);

/* Whether the process behind a mount is gone. */
bool kernel_mount_is_stale(const struct mounted *mounted);

/* Fails with -EBUSY while something uses the mount, unless `lazy`. */
int kernel_unmount(const char *mountpoint, bool lazy, char **why);
