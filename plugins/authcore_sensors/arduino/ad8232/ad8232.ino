// An AD8232 for `authcore --sensor serial:PORT`: one line a sample, or "!" while a lead is off.
//
// AD8232   3.3V -> 3.3V   GND -> GND   OUTPUT -> A0   LO+ -> D10   LO- -> D11
//
// For two leads, set LEADS to 2. A second AD8232 gives lead II: OUTPUT -> A1, LO+ -> D8, LO- -> D9.
//
// Nothing here isolates the person from the computer. While anyone touches the electrodes, run
// the computer on its battery with nothing else plugged in, or use a medical-grade USB isolator.

// Within 0.2% on an 8 MHz board and on a 16 MHz one. At 8 MHz, 115200 would be 3.5% off.
const unsigned long BAUD = 38400;
const unsigned long RATE_HZ = 250;
const unsigned long PERIOD_US = 1000000UL / RATE_HZ;
const int LEADS = 1;
const int SIGNAL_PINS[] = {A0, A1};
const int LEAD_OFF_PINS[] = {10, 11, 8, 9};  // Two for each lead.

unsigned long lastSample;

void setup() {
  for (int pin = 0; pin < 2 * LEADS; pin++) {
    pinMode(LEAD_OFF_PINS[pin], INPUT);
  }
  Serial.begin(BAUD);
  lastSample = micros();
}

void loop() {
  // An unsigned difference stays right when micros() wraps, every 72 minutes.
  const unsigned long waited = micros() - lastSample;
  if (waited < PERIOD_US) {
    return;
  }
  // Whole periods keep the rate exact. After a stall, samples are skipped, not rushed.
  lastSample += waited - waited % PERIOD_US;

  for (int pin = 0; pin < 2 * LEADS; pin++) {
    if (digitalRead(LEAD_OFF_PINS[pin]) == HIGH) {
      Serial.println('!');
      return;
    }
  }
  // Both leads are read before either is printed, so that they are of one moment.
  int samples[LEADS];
  for (int lead = 0; lead < LEADS; lead++) {
    samples[lead] = analogRead(SIGNAL_PINS[lead]);
  }
  for (int lead = 0; lead < LEADS - 1; lead++) {
    Serial.print(samples[lead]);
    Serial.print(',');
  }
  Serial.println(samples[LEADS - 1]);
}
