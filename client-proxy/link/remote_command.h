/*
 * The command that ssh runs on the desktop. It finds a pump, or has the mount send one (pump_copy.h), and
 * starts it. Until then it prints lines that start with REMOTE_PREFIX; any other output is from login
 * scripts.
 *
 *   path PATH/.           an absolute path of the exported folder
 *   cache FOLDER          where copies of the pump are kept
 *   wanted old|none ARCH  there is no pump with all our features. ARCH is from `uname -sm`. The mount answers
 *                         with a line: the name of its bundle, or nothing if it offers none.
 *   send                  that bundle is not there. The mount sends a line, "SIZE OFFSET LENGTH NAME...", and
 *                         SIZE bytes of gzip that hold those files; or an empty line.
 *   failed CAUSE DETAIL   the copy cannot be used. An old pump is started if there is one.
 *   follows               the rest of the stream is the pump's
 */
#pragma once

#include "client-proxy/link/source.h"

#define REMOTE_PREFIX "stagefs-pump-"

/* `folder` is absolute, or relative to the remote home. The caller frees the result. */
char *remote_command(const struct ssh_choices *choices, const char *folder);
