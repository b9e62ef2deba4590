/* The mount options, known from sshfs, that change how the desktop's files appear. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct appearance {
	bool has_umask; /* every file and folder shows the permissions that `umask` lacks */
	uint32_t umask;
	bool transform_symlinks; /* an absolute link into the export reads as a relative one */
	bool follow_symlinks;	 /* a link to a file in the export appears as that file */
	bool contain_symlinks;	 /* a link that is absolute or has ".." cannot be read */
	bool disable_hardlink;
};

/* Whether a link may read differently from what the desktop has, and differently once it has moved. */
static inline bool appearance_rewrites_links(const struct appearance *appearance)
{
	return appearance->transform_symlinks || appearance->follow_symlinks;
}
