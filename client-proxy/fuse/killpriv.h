/*
 * Turns on the kernel's FUSE_HANDLE_KILLPRIV_V2. Without it, a file system that has extended attributes is
 * asked for `security.capability` before every write. With it, that happens once each time the kernel gets
 * the file's attributes. In return the mount clears set-id bits itself at a write, a truncation or a chown.
 */
#pragma once

#include <fuse_lowlevel.h>

/* Call the first once the session is mounted, and the second from its `init` handler. */
void killpriv_prepare(struct fuse_session *session);
void killpriv_request(struct fuse_conn_info *connection);
