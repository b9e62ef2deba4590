# The system tests of the S3 client call it through this program.
system: $(BUILD)/s3-driver

$(BUILD)/s3-driver: $(BUILD)/obj/tests/system/harness/s3_driver.o $(BUILD)/libcommon.a
	$(LINK) $(call libs,$(PUMP_LIBS))
