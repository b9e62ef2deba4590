# The example plug-in, built as an outsider would build it: from the one header, with no libraries.
$(BUILD)/smallest.so: predict/example/smallest/smallest.c predict/predictor.h
	@mkdir -p $(@D)
	$(CC) -std=c11 -I. $(CFLAGS) $(LDFLAGS) -shared -fPIC -o $@ $<

all: $(BUILD)/smallest.so
