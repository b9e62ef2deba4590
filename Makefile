# `make` builds the three programs in $(BUILD). SANITIZE=address,undefined or SANITIZE=thread
# builds an instrumented copy; give it a BUILD folder of its own.
VERSION := 0.1.0
BUILD ?= build
CFLAGS ?= -O2 -g
PKG_CONFIG ?= pkg-config

SURROGATE_LIBS := glib-2.0 libsodium libmicrohttpd jansson avahi-client
PUMP_LIBS := glib-2.0 libsodium gnutls libcurl libzstd sqlite3 jansson
CLIENT_LIBS := $(PUMP_LIBS) fuse3 avahi-client
ALL_LIBS := $(sort $(SURROGATE_LIBS) $(CLIENT_LIBS))

libs = -pthread -Wl,--as-needed $(shell $(PKG_CONFIG) --libs $(1)) -lm -ldl
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(filter-out %/main.c,$(wildcard $(1)/*.c $(1)/*/*.c)))

LIB_CFLAGS := $(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --cflags $(ALL_LIBS) 2>/dev/null))
SOURCE_FLAGS := -std=gnu11 -I. -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DFUSE_USE_VERSION=35 \
	-DSTAGEFS_VERSION='"$(VERSION)"' $(LIB_CFLAGS) \
	-Wall -Wextra -Wshadow -Wformat=2 -Wstrict-prototypes -Wmissing-prototypes
SANITIZE_FLAGS := $(if $(SANITIZE),-fsanitize=$(SANITIZE) -fno-sanitize-recover=all -fno-omit-frame-pointer)
LINK = $(CC) $(CFLAGS) $(SANITIZE_FLAGS) $(LDFLAGS) -o $@ $^

PROGRAMS := $(BUILD)/stagefs $(BUILD)/stagefs-pump $(BUILD)/stagefs-surrogate
ARCHIVES := $(patsubst %,$(BUILD)/lib%.a,client-proxy pump surrogate predict common)
UNIT_TESTS := $(patsubst tests/unit/%.c,$(BUILD)/unit/%,$(wildcard tests/unit/test_*.c))

.PHONY: all clean unit source-flags
.SECONDARY:
.SECONDEXPANSION:

all: $(PROGRAMS)

$(BUILD)/obj/%.o: %.c Makefile
	@mkdir -p $(@D)
	$(CC) $(SOURCE_FLAGS) -pthread $(CPPFLAGS) $(CFLAGS) $(SANITIZE_FLAGS) -MMD -MP -c -o $@ $<

$(BUILD)/lib%.a: $$(call objects,$$*)
	@mkdir -p $(@D) && rm -f $@
	$(AR) rcs $@ $^

$(BUILD)/stagefs: $(BUILD)/obj/client-proxy/main.o $(patsubst %,$(BUILD)/lib%.a,client-proxy predict common)
	$(LINK) $(call libs,$(CLIENT_LIBS))

$(BUILD)/stagefs-pump: $(BUILD)/obj/pump/main.o $(BUILD)/libpump.a $(BUILD)/libcommon.a
	$(LINK) $(call libs,$(PUMP_LIBS))

$(BUILD)/stagefs-surrogate: $(BUILD)/obj/surrogate/main.o $(BUILD)/libsurrogate.a $(BUILD)/libcommon.a
	$(LINK) $(call libs,$(SURROGATE_LIBS))

$(BUILD)/unit/%: $(BUILD)/obj/tests/unit/%.o $(ARCHIVES)
	@mkdir -p $(@D)
	$(LINK) $(call libs,$(ALL_LIBS) cmocka)

unit: $(UNIT_TESTS)
	@set -e; for test in $^; do G_SLICE=always-malloc $$test; done

source-flags:
	@echo $(SOURCE_FLAGS)

clean:
	rm -rf $(BUILD)

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
