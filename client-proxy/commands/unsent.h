/* The command `unsent`: the log, file by file. */
#pragma once

#include "client-proxy/writeback/oplog.h"

void unsent_serve(struct oplog *log, struct control *control);
