/* Works out the numbers by which a laptop recognises an export that it has mounted under another name. */
#pragma once

#include "common/proto/protocol.h"

/* `path` is the export's, with no symlinks. It blocks on the disk. */
struct export_identity export_identify(const char *path);
