<?xml version="1.0" encoding="UTF-8"?>
<!-- Tariffa's own AVPs, under the enterprise number that RFC 5612 sets aside for examples. -->
<dictionary vendor="32473">
  <!-- Makes a Credit-Control request a service broker's. Its Session-Id is the composite's id. -->
  <avp code="7001" name="Composite" type="Grouped"/>
  <!-- In the initial request: the composite's id in the catalog. -->
  <avp code="7002" name="Composite-Name" type="UTF8String"/>
  <!-- In a request, any number of each: the id of a service. -->
  <avp code="7003" name="Component-Add" type="UTF8String"/>
  <avp code="7004" name="Component-Remove" type="UTF8String"/>
  <!-- In an answer: one for each component that is active. -->
  <avp code="7005" name="Component-Active" type="UTF8String"/>
  <!-- In a request: one Component-Add, with who delivers it or its charging key. -->
  <avp code="7006" name="Component" type="Grouped"/>
  <avp code="7007" name="Component-Operator" type="UTF8String"/>
  <avp code="7008" name="Component-Charging-Key" type="UTF8String"/>

  <!-- Makes a request a partner's. Its Used-Service-Unit is then the session's total, in VU. -->
  <avp code="7010" name="Roaming" type="Grouped"/>
  <avp code="7011" name="Roaming-Service" type="UTF8String"/>
  <avp code="7012" name="Roaming-Service-Type" type="UTF8String"/>
  <!-- 1 if the user's limit for events applies. -->
  <avp code="7013" name="Roaming-Event" type="Unsigned32"/>
  <!-- In the last request: the number of the inter-domain record. -->
  <avp code="7014" name="Roaming-Sequence" type="Unsigned64"/>
  <!-- HMAC-SHA-256 of all that the request says, with the partners' secret. -->
  <avp code="7015" name="Roaming-Signature" type="OctetString"/>
  <!-- The priced lines behind the totals, in CBOR, for a home that has offered to read them. -->
  <avp code="7016" name="Roaming-Lines" type="OctetString"/>
  <!-- HMAC-SHA-256 of Roaming-Signature and those lines. -->
  <avp code="7017" name="Roaming-Lines-Signature" type="OctetString"/>
  <!-- In the answer to lines: the home's terms and means for each, in CBOR. -->
  <avp code="7018" name="Roaming-Offer" type="OctetString"/>

  <!-- In an initial request or an event: the assertion that pays, in place of an account. -->
  <avp code="7020" name="Payment-Assertion" type="OctetString"/>
  <!-- In an initial request or an event: the ticket that names a subscriber who has signed in. -->
  <avp code="7021" name="Service-Ticket" type="UTF8String"/>

  <!-- In each request of a call that the cheapest partner is to carry, paid by tokens. -->
  <avp code="7030" name="Token-Call" type="Grouped"/>
  <!-- The service whose tariff is added to the partner's. -->
  <avp code="7031" name="Token-Call-Service" type="UTF8String"/>
  <!-- In the initial request, any number: a partner that has failed to carry this call. -->
  <avp code="7032" name="Failed-Provider" type="UTF8String"/>
  <!-- In an answer: the partner, and where to send the call. -->
  <avp code="7033" name="Foreign-Provider" type="UTF8String"/>
  <avp code="7034" name="Foreign-Route" type="UTF8String"/>
</dictionary>
