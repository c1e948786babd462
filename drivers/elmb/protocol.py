"""The frames and objects of the ELMBio firmware."""

CHANNELS = 64
CONVERSION_TIMEOUT = 1.2

DIGITAL_IN, DIGITAL_OUT, COUNTS, MICROVOLTS = 0x180, 0x200, 0x280, 0x380

ADC, READ_PORTS, SEND_ON_CHANGE, WRITE_PORTS, OUTPUT_MASK = 0x2100, 0x6000, 0x6005, 0x6200, 0x6208
ADC_CHANNELS, ADC_RATE, ADC_RANGE, ADC_UNIPOLAR = 1, 2, 3, 4
DIGITAL_PDO, MICROVOLTS_PDO, TRANSMISSION, ON_SYNC = 0x1800, 0x1802, 2, 1
BUSY = 0x06060000

# Each of these is in the order of its codes, or of its bytes in a PDO.
RATES = (15, 30, 62, 85, 101, 2, 4, 8)
RANGES = {"100mV": 100_000, "55mV": 55_000, "25mV": 25_000, "1V": 1_000_000, "5V": 5_000_000, "2.5V": 2_500_000}
FULL_SCALES = tuple(RANGES.values())
INPUT_PORTS, OUTPUT_PORTS = ("F", "A"), ("C", "A")

CONVERSION_ERROR = 0x80

EMERGENCIES = {
    0x8100: "CAN error",
    0x8110: "receive buffer overrun",
    0x8130: "life-guarding time-out",
    0x8210: "RPDO too short",
}
HARDWARE = 0x5000
HARDWARE_FAULTS = {
    0x01: "ADC conversion time-out",
    0x02: "ADC reset failed",
    0x03: "ADC offset calibration failed",
    0x04: "ADC gain calibration failed",
    0x10: "ADC start-up problem",
    0x11: "no calibration constants",
    0x20: "slave processor silent",
    0x30: "program CRC error",
    0x41: "EEPROM write error, parameters",
    0x42: "EEPROM read error, parameters",
    0x43: "EEPROM write error, limits",
    0x44: "EEPROM read error, limits",
    0xF0: "watchdog, brown-out or JTAG reset",
    0xF1: "no bootloader",
}
